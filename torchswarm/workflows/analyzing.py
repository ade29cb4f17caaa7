"""`torchswarm analyze` and `torchswarm export`."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

from torchswarm.cli.console import print_observables
from torchswarm.errors import InputError, printable
from torchswarm.io.exporting import FORMATS, export
from torchswarm.io.options import ReadOptions
from torchswarm.io.reading import describe, load, missing_share
from torchswarm.observables import series_of
from torchswarm.observables.camera import Camera
from torchswarm.observables.jitter import SPOILING, Steps, spoiled_share, true_step
from torchswarm.space import Periodic
from torchswarm.store.runs import summarize
from torchswarm.store.writing import check_target, to_json
from torchswarm.trajectory import Trajectory
from torchswarm.validation import validated


def run_analysis(path: Path, fps: float | None, box: str | None, read: dict[str, Any], as_json: bool) -> None:
    run = read_aloud(path, fps, box, read, sys.stderr if as_json else sys.stdout)
    assert run.source is not None
    summary = summarize(run, series_of(run), run.frames)
    camera = Camera() if run.source.time_unit == "model" else Camera.of(run)  # a run's positions are exact
    for warning in _about_jitter(run, camera):
        print(f"Warning: {warning}", file=sys.stderr)
    if as_json:
        more = {"missing": missing_share(run), "camera": camera.describe()}
        print(to_json(summary | more | dataclasses.asdict(run.source)), end="")
    else:
        print("No jitter can be seen in the positions." if camera.exact else camera.summary())
        print_observables(summary["observables"])


def _about_jitter(run: Trajectory, camera: Camera) -> list[str]:
    warnings = ["The jitter is correlated in time, as if the tracker had smoothed it."] * camera.correlated
    if not camera.exact and (share := spoiled_share(run, jitter := camera.as_jitter())) > SPOILING:
        seen = Steps.of(run).mean_length()
        warnings.append(
            f"Jitter spoils one-frame speeds and headings. It makes up {share:.0%} of the variance of the turns, and "
            f"adds {seen / true_step(seen, jitter) - 1:.1%} to the speed. Take every few frames, as with --frames ::5. "
            "A fit allows for jitter by itself."
        )
    return warnings


def run_export(
    path: Path,
    fps: float | None,
    box: str | None,
    read: dict[str, Any],
    out: Path,
    overwrite: bool,
    pixel: float | None = None,
) -> None:
    check_target(out, FORMATS, overwrite)
    run = read_aloud(path, fps, box, read, sys.stdout)
    if out.suffix.lower() == ".gsd" and run.replicas > 1:
        print(f"A GSD file holds one replica. This is the first of {run.replicas}; choose another with --replica.")
        run = run[0]
    if pixel is not None:
        filmed = Camera(pixel=pixel).film(run.unwrapped(), [])
        run = dataclasses.replace(run.as_recorded(), position=filmed, source=run.source, species=run.species)
        run = run.placed_in(run.space, unwrapped=True)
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
