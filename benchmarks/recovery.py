"""Can the fit find known parameters? Prints the recovery table of docs/validation/fits.md.

Usage: python benchmarks/recovery.py [MODEL ...]

Each seed makes a new recording, of positions alone. Each parameter starts at twice or half its true value.
"""

import sys
import time
from typing import NamedTuple

import plain
import torch

import torchswarm as ts
from torchswarm.fit import curve, quiet_trainer
from torchswarm.models import Gregoire, Morin, NewmanSayama, SheaStark, Steering, Vicsek

SEEDS = (1, 2, 3)
USUAL = ["polarization", "local_alignment", "heading_persistence", "nearest_neighbor_distance"]


class Size(NamedTuple):
    particles: int
    warmup: int
    frames: int
    every: int


class Case(NamedTuple):
    truth: ts.models.Model
    free: list[str]
    space: ts.Space
    statistics: list[str]
    size: Size
    start: str = "random"
    independent: bool = False


CASES = {
    "vicsek": Case(
        Vicsek(noise=0.25), ["noise", "radius"], ts.Periodic(7), USUAL, Size(100, 300, 800, 2), independent=True
    ),
    "gregoire": Case(
        Gregoire(alignment=2, cohesion=20),
        ["alignment", "cohesion"],
        ts.Periodic(32),
        [*USUAL, "spread"],
        Size(64, 1000, 800, 2),
        "cluster",
    ),
    "morin": Case(
        Morin(anticipation=0.9, noise=0.03),
        ["anticipation", "noise"],
        ts.Periodic(6),
        [*USUAL, *curve("heading_correlation", [4, 12])],
        Size(128, 3000, 1200, 20),
    ),
    "newman_sayama": Case(
        NewmanSayama(blind_angle=0.12, noise=3),
        ["attraction", "blind_angle", "noise"],
        ts.Open(),
        ["speed", "spread", "heading_persistence", "nearest_neighbor_distance", "absolute_angular_momentum"],
        Size(200, 15_000, 400, 4),
    ),
    "shea_stark": Case(
        SheaStark(torque=4, radius=4, dt=1e-4),
        ["torque", "radius"],
        ts.Periodic(30),
        # Wider bins of g(r) follow the worm's outline, which changes too slowly for its error to be known.
        [*USUAL, "speed", *curve("heading_correlation", [4, 12]), *curve("pair_distribution", [1, 1.3, 2])],
        Size(32, 30_000, 400, 300),
        "aligned_cluster",
    ),
    "steering": Case(
        Steering(alignment=1, attraction=0.8, repulsion=2, noise=0.2, attraction_radius=6, dt=0.1),
        ["alignment", "attraction", "repulsion", "noise"],
        ts.Periodic(15),
        [*USUAL, "speed", *curve("heading_correlation", [2, 4, 8]), *curve("pair_distribution", [0, 0.5, 1, 2, 4, 6])],
        Size(50, 500, 1600, 3),
        independent=True,
    ),
}


def recording(case: Case, seed: int) -> ts.Trajectory:
    particles, warmup, frames, every = case.size
    if case.independent:
        position = torch.from_numpy(plain.record(case.truth.describe(), case.space.size[0], *case.size, seed))
        return ts.Trajectory(position[None], case.space, every * case.truth.dt.item())
    state = ts.start.STARTS[case.start](case.truth, case.space, particles, seed=seed)
    run = ts.simulate(case.truth, case.space, state, frames * every, every, warmup_steps=warmup)
    return run.as_recorded()


def wrong_start(case: Case, seed: int) -> ts.models.Model:
    """The bits of the seed say which parameters are doubled, and which halved."""
    factors = [2.0 if seed >> k % 2 & 1 else 0.5 for k in range(len(case.free))]
    return case.truth.replace(**{n: getattr(case.truth, n) * f for n, f in zip(case.free, factors, strict=True)})


def recover(case: Case, seed: int) -> ts.fit.FitResult:
    fit = ts.fit.SwarmFit(wrong_start(case, seed), case.free, seed=seed)
    quiet_trainer().fit(fit, ts.fit.SwarmData(ts.fit.Recorded(recording(case, seed), case.statistics)))
    return fit.result


def main(names: list[str]) -> None:
    print("| model, data | parameter | truth | " + " | ".join(f"seed {seed}" for seed in SEEDS) + " |")
    print("|---" * (3 + len(SEEDS)) + "|")
    misses = []
    for name in names:
        case, began = CASES[name], time.perf_counter()
        results = [recover(case, seed) for seed in SEEDS]
        particles, _, frames, every = case.size
        label = f"{name}{'*' * case.independent}: N = {particles}, {frames} frames × {every} steps"
        for parameter in case.free:
            truth, found = getattr(case.truth, parameter).item(), [result.parameters[parameter] for result in results]
            cells = [f"{one.value / truth - 1:+.1%} ± {one.stderr / truth:.1%}" for one in found]
            print(f"| {label} | {parameter} | {truth:g} | {' | '.join(cells)} |")
            misses += [
                f"{name}.{parameter}" for one in found if abs(one.value - truth) > max(0.05 * truth, 2 * one.stderr)
            ]
            label = ""
        seconds = (time.perf_counter() - began) / len(SEEDS)
        verdicts = [f"{'yes' if result.converged else 'no'}, in {result.iterations}" for result in results]
        print(f"| | converged ({seconds:.0f} s a fit) | | {' | '.join(verdicts)} |", flush=True)
    sys.exit(f"Off by more than 5% and two errors: {', '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
