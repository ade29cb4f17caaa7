"""Fit `animal`, `steering` and a model without interaction to real recordings, and let each run freely.

Usage: python benchmarks/real_animals.py DATA_FOLDER OUT_FOLDER [RECORDING ...]

Each model is fitted to the first three quarters. It then runs on from the start of the last quarter until it has
forgotten that, and is filmed 16 times. A statistic is kept if it is within 10% of the last quarter's, or within 2 of
the recording's own errors. The script also compares the fits to one video by three trackers.
"""

import itertools
import math
import sys
import warnings
from pathlib import Path

import torch

import torchswarm as ts
from torchswarm.config.keywords import layer_of
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.prepare.plan import plan_fit
from torchswarm.fit.search.ensemble import Ensemble
from torchswarm.fit.search.problem import pooled
from torchswarm.observables import Estimate, estimate

BIRDS = [f"hf4_{letter}" for letter in "ABCDHIJL"]
RECORDINGS = {
    "idtracker": ("zebrafish_5/idtracker.txt", 30, {}),
    "tracktor": ("zebrafish_5/tracktor.csv", 30, {}),
    "toxtrac": ("zebrafish_5/toxtrac.txt", 30, {"columns": {"frame": 1, "id": 3, "x": 4, "y": 5}}),
    "fish_100": ("fish_100/trajectories.npy", 32, {}),
    "fish_8": ("idtrackerai/trajectories.h5", None, {}),
    "robots": ("hexbugs", 50, {}),
    "pigeons": ("pigeons", None, {"frames": "101200:106400", "individuals": BIRDS}),
}
TRACKERS = ("idtracker", "tracktor", "toxtrac")
ALONE = dict.fromkeys(("alignment", "attraction", "repulsion"), 0)
MODELS = {"animal": ("animal", {}), "steering": ("steering", {}), "no interaction": ("steering", ALONE)}
STATISTICS = ["speed", "speed_variation@1", "polarization", "nearest_neighbor_distance", "wall_distance"]
HOLDOUT, SETTLING, RUNS = 0.25, 3000, 16


def fitted(name: str, label: str, data: Path, out: Path) -> ts.fit.FitResult:
    """A fit that is already in its folder is loaded."""
    (path, fps, read), (model, settings), folder = RECORDINGS[name], MODELS[label], out / name / label.replace(" ", "_")
    if (folder / "fit.json").exists():
        return ts.load_fit(folder)
    if settings:
        settings = settings | {"free": ["speed", "noise", *["wall_avoidance"] * (name != "pigeons")]}
    return ts.fit_model(model, data / path, fps=fps, read=read, holdout=HOLDOUT, out=folder, overwrite=True, **settings)


def free_run(name: str, found: ts.fit.FitResult, data: Path) -> list[str]:
    """Each statistic's miss in the last quarter, and then in the fitted frames. It is bold where it is not kept.

    Both are measured at the recording's own frame rate.
    """
    path, fps, read = RECORDINGS[name]
    layer = layer_of("steering", {"read": read, "holdout": HOLDOUT, "space": found.space}, ("fit",))
    first, last = (conditions[""].uncut(STATISTICS) for conditions in plan_fit(layer, data / path, fps).data.targets)
    free = FreeParameters(found.model, ["speed"])
    ensemble, points = Ensemble(last, free, None), free.start.expand(RUNS * last.segments, -1)
    (outcome,) = ensemble.run_rows([points], ensemble.start, 1, last.frames, SETTLING * ensemble.every)
    cells = dict.fromkeys(STATISTICS, "–")
    for k, (statistic, simulated) in enumerate(zip(last.statistics, outcome.series, strict=True)):
        misses = [miss(pooled(simulated), estimate(part.joined(part.recorded_series[k]))) for part in (last, first)]
        cells[statistic] = " / ".join(misses)
    return list(cells.values())


def miss(value: float, recorded: Estimate) -> str:
    mean, error = recorded
    text = f"{value / mean - 1:+.0%}".replace("-", "−") if value < 10 * mean else f"× {value / mean:.0f}"
    return text if abs(value - mean) <= max(0.1 * mean, 2 * error) else f"**{text}**"


def compare_trackers(fits: list[ts.fit.FitResult]) -> None:
    """Two values agree if they are within 3 errors of their difference, or within 10%."""
    for name in dict.fromkeys(name for fit in fits for name in fit.parameters):
        found = [fit.parameters.get(name) for fit in fits]
        agree = all(found) and all(
            abs(a.value - b.value) <= max(3 * math.hypot(a.stderr, b.stderr), 0.05 * abs(a.value + b.value))
            for a, b in itertools.combinations(found, 2)
        )
        cells = [f"{Estimate(one.value, one.stderr)}{' ?' * (not one.determined)}" if one else "off" for one in found]
        print(f"| `{name}` | {' | '.join(cells)} | {'yes' if agree else '**no**'} |")


def main(data: Path, out: Path, names: list[str]) -> None:
    for name in names:
        for label in ["animal"] if name in TRACKERS[1:] else MODELS:
            found = fitted(name, label, data, out)
            print(f"| {name} | {label} | {' | '.join(free_run(name, found, data))} | {found.verdict} |", flush=True)
    if set(TRACKERS) <= set(names):
        compare_trackers([fitted(name, "animal", data, out) for name in TRACKERS])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # the verdicts are printed, and the folders hold the notes
    with torch.no_grad():
        main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:] or list(RECORDINGS))
