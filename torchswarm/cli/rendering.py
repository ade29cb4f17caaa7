"""`torchswarm render`."""

import sys
from pathlib import Path
from typing import Any

from torchswarm.cli.console import progress_bar
from torchswarm.errors import choose
from torchswarm.plots.scene import COLORINGS
from torchswarm.plots.swarm import MOVIES, STILLS, render
from torchswarm.store.writing import check_target
from torchswarm.workflows.analyzing import read_aloud


def run_render(
    path: Path, fps: float | None, box: str | None, read: dict[str, Any], out: Path, overwrite: bool, **options: Any
) -> None:
    check_target(out, (*STILLS, *MOVIES), overwrite)
    choose("colouring", options["color"], COLORINGS)
    run = read_aloud(path, fps, box, read, sys.stdout)
    if run.replicas > 1:
        print(f"This is the first of {run.replicas} replicas; choose another with --replica.")
    if out.suffix.lower() in STILLS:
        del options["rate"]
    with progress_bar("Drawing", run.frames) as advance:
        render(run, out, overwrite, advance, **options)
    print(f"Wrote {out}.")
