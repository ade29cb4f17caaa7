"""`torchswarm analyze` and `torchswarm export`."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

from torchswarm.cli.console import print_observables
from torchswarm.errors import InputError, printable
from torchswarm.io.exporting import FORMATS, export
from torchswarm.io.reading import describe, load, missing_share
from torchswarm.io.runs import summarize
from torchswarm.io.writing import check_target, to_json
from torchswarm.observables import series_of
from torchswarm.read_options import ReadOptions
from torchswarm.space import Periodic
from torchswarm.trajectory import Trajectory
from torchswarm.validation import validated


def run_analysis(path: Path, fps: float | None, box: str | None, read: dict[str, Any], as_json: bool) -> None:
    run = read_aloud(path, fps, box, read, sys.stderr if as_json else sys.stdout)
    assert run.source is not None
    summary = summarize(run, series_of(run), run.frames)
    if as_json:
        print(to_json(summary | {"missing": missing_share(run)} | dataclasses.asdict(run.source)), end="")
    else:
        print_observables(summary["observables"])


def run_export(
    path: Path, fps: float | None, box: str | None, read: dict[str, Any], out: Path, overwrite: bool
) -> None:
    check_target(out, FORMATS, overwrite)
    run = read_aloud(path, fps, box, read, sys.stdout)
    if out.suffix.lower() == ".gsd" and run.replicas > 1:
        print(f"A GSD file holds one replica. This is the first of {run.replicas}; choose another with --replica.")
        run = run[0]
    export(run, out, overwrite)
    print(f"Wrote {out}.")


def read_aloud(path: Path, fps: float | None, box: str | None, read: dict[str, Any], stream: Any) -> Trajectory:
    try:
        sides = None if box is None else [float(side) for side in box.split(",")]
    except ValueError:
        raise InputError(f"--box must be L or Lx,Ly, not {box!r}.") from None
    run = load(path, fps, None if sides is None else Periodic(sides), validated(ReadOptions, read))
    assert run.source is not None
    print(describe(run), *map(printable, run.source.notes), sep="\n", file=stream, flush=True)
    return run
