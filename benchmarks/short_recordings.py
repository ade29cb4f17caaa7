"""Do the errors and the verdict hold on short recordings? Prints tables of docs/validation/fits.md.

Usage: python benchmarks/short_recordings.py [coverage] [wrong] [wrong-long]

The recordings are of the tutorial's size, 30 fish and 600 frames, from `tank.py`, with a jitter of 0.1 steps. It fails
unless 95% intervals cover each parameter 85% of the time, and the right model is called a match with no doubt 85% of
the time. A wrong model must never be a match with no doubt, and with 20 fish and 2000 frames it must be no match.
"""

import sys

import numpy as np
import tank
from tank_fits import FREE, Job, fit_all, verdict

SHORT, LONG, JITTER = (30, 600), (20, 2000), 0.1
SEEDS, WRONG_SEEDS = range(100, 140), (1, 2, 3)


def without(name: str) -> list[str]:
    return [f"model.{name}=0", "fit.free=" + ",".join(one for one in FREE if one != name)]


WRONG = {
    "no alignment": without("alignment"),
    "half the alignment radius": ["model.alignment_radius=1.5"],
    "half the repulsion radius": ["model.repulsion_radius=0.5"],
    "no wall term": without("wall_avoidance"),
}


def job(seed: int, settings: list[str], size: tuple[int, int] = SHORT) -> Job:
    random = np.random.default_rng(seed)
    return tank.jitter(tank.swim(tank.TRUTH, *size, random), JITTER, random), 20, [*settings]


def coverage() -> bool:
    results = list(fit_all([job(seed, []) for seed in SEEDS]))
    print(
        "| parameter | bias | scatter | mean reported error | 95% intervals that cover the truth |\n" + "|---" * 5 + "|"
    )
    shares = []
    for name in FREE:
        found = [result["parameters"][name] for result in results]
        value, error = np.array([(one["value"], one["stderr"]) for one in found]).T / tank.TRUTH[name]
        shares.append(np.mean((np.abs(value - 1) < 1.96 * error) & [one["determined"] for one in found]))
        print(f"| {name} | {value.mean() - 1:+.1%} | {value.std(ddof=1):.1%} | {error.mean():.1%} | {shares[-1]:.0%} |")
    verdicts = [result["verdict"] for result in results]
    print("\n" + ", ".join(f"{verdicts.count(one)} × {one}" for one in sorted(set(verdicts))))
    print(f"{sum(not result['stationary'] for result in results)} × not stationary\n", flush=True)
    return min(*shares, verdicts.count("a match") / len(results)) >= 0.85


def wrong(size: tuple[int, int], allowed: set[str]) -> bool:
    results = fit_all([job(seed, settings, size) for settings in WRONG.values() for seed in WRONG_SEEDS])
    print(
        f"\n| {size[0]} fish, {size[1]} frames | "
        + " | ".join(f"seed {seed}" for seed in WRONG_SEEDS)
        + " |\n"
        + "|---" * 4
        + "|"
    )
    caught = True
    for name in WRONG:
        row = [next(results) for _ in WRONG_SEEDS]
        print(f"| {name} | {' | '.join(map(verdict, row))} |", flush=True)
        caught &= all(result["verdict"] in allowed for result in row)
    return caught


if __name__ == "__main__":
    parts = {
        "coverage": coverage,
        "wrong": lambda: wrong(SHORT, {"no match", "a doubtful match"}),
        "wrong-long": lambda: wrong(LONG, {"no match"}),
    }
    failed = [name for name in sys.argv[1:] or parts if not parts[name]()]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
