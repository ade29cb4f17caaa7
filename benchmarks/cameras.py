"""Do fits survive a real camera? Prints the table of docs/validation/fits.md.

Usage: python benchmarks/cameras.py [CASE ...]

Recordings of 20 fish and 2000 frames come from `tank.py`, and each is fitted by the command.
It fails if a fit is called a match while a determined parameter lies over 4 errors and over 10% from the truth, or if,
in a case that is marked as ordinary, a parameter is not determined or lies over 3 errors and over 20% from the truth.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tank
from tank_fits import FREE, fit_all, verdict

FISH, FRAMES, SEEDS = 20, 2000, (1, 2, 3)


class Case(NamedTuple):
    camera: Callable[[np.ndarray, np.random.Generator], np.ndarray] = lambda x, _: x
    ordinary: bool = False
    truth: dict[str, float] = {}
    speed_scatter: float = 0.0
    every: int = 1


CASES = {
    "exact positions": Case(ordinary=True),
    "pixels, 4 a step": Case(lambda x, _: tank.pixels(x, 4), True),
    "pixels, 2 a step": Case(lambda x, _: tank.pixels(x, 2), True),
    "jitter of 0.1 steps": Case(lambda x, random: tank.jitter(x, 0.1, random), True),
    "jitter of 0.3 steps": Case(lambda x, random: tank.jitter(x, 0.3, random), True),
    "jitter of 0.3, smoothed": Case(lambda x, random: tank.smooth(tank.jitter(x, 0.3, random), 5)),
    "5% gaps, 40 swaps": Case(lambda x, random: tank.gaps(tank.swaps(x, 40, random), 0.05, random), True),
    "broken every 300 frames": Case(lambda x, random: tank.breaks(x, 300, random), True),
    "speeds vary by 60%": Case(speed_scatter=0.6),
    "every fifth frame": Case(every=5),
    "no social forces": Case(truth={"alignment": 0.0, "attraction": 0.0, "repulsion": 0.0}),
    "alignment of −0.5": Case(truth={"alignment": -0.5}),
}


def recording(case: Case, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    path = tank.swim(tank.TRUTH | case.truth, FISH, FRAMES, random, case.speed_scatter)
    return case.camera(path[:: case.every], random)


def faults(case: Case, result: dict) -> list[str]:
    """The parameters that break one of the two rules."""
    broken = []
    for name in FREE:
        truth, found = (tank.TRUTH | case.truth)[name], result["parameters"][name]
        off = abs(found["value"] - truth)
        fooled = found["determined"] and off > 4 * found["stderr"] and off > 0.1 * abs(truth)
        missed = not found["determined"] or (off > 3 * found["stderr"] and off > 0.2 * abs(truth))
        if (fooled and result["goodness_of_fit"]["matches"]) or (missed and case.ordinary):
            broken.append(name)
    return broken


def main(wanted: list[str]) -> None:
    rows = [(name, seed) for name in CASES for seed in SEEDS if not wanted or any(word in name for word in wanted)]
    jobs = [(recording(CASES[name], seed), 20 / CASES[name].every, []) for name, seed in rows]
    print(f"| recording | seed | {' | '.join(FREE)} | jitter, in steps | verdict |\n" + "|---" * 9 + "|")
    print(f"| the truth | | {' | '.join(format(tank.TRUTH[name], 'g') for name in FREE)} | | |")
    failures = []
    for (name, seed), result in zip(rows, fit_all(jobs), strict=True):
        found = [result["parameters"][one] for one in FREE]
        cells = [f"{p['value']:.3f} ± {p['stderr']:.3f}" if p["determined"] else "not determined" for p in found]
        label, jitter = name * (seed == SEEDS[0]), result["camera"]["jitter"] / tank.STEP
        print(f"| {label} | {seed} | {' | '.join(cells)} | {jitter:.3f} | {verdict(result)} |", flush=True)
        failures += [f"{name}, seed {seed}: {one}" for one in faults(CASES[name], result)]
    sys.exit(f"Failed: {'; '.join(failures)}" if failures else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
