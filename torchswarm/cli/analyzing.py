"""`torchswarm analyze`."""

from pathlib import Path

from torchswarm.cli.console import print_observables
from torchswarm.errors import InputError
from torchswarm.io import read
from torchswarm.io.runs import summarize, to_json
from torchswarm.observables import series_of
from torchswarm.space import Periodic


def run_analysis(path: Path, fps: float | None, box: str | None, as_json: bool) -> None:
    try:
        sides = None if box is None else [float(side) for side in box.split(",")]
    except ValueError:
        raise InputError(f"--box must be L or Lx,Ly, not {box!r}.") from None
    run = read(path, fps, None if sides is None else Periodic(sides))
    missing = 1 - run.present.double().mean().item()
    unit = "model" if path.is_dir() else "second" if fps else "frame"
    summary = summarize(run, series_of(run))
    summary |= {"missing": missing, "time_unit": unit}
    if as_json:
        print(to_json(summary), end="")
        return
    clock = {
        "model": "in the model's time",
        "second": "per second",
        "frame": "per frame, as there is no --fps",
    }[unit]
    print(f"{run.particles} individuals, {run.frames} frames, {missing:.1%} missing. Speeds are {clock}.")
    print_observables(summary["observables"])
