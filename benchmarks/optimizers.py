"""Wall time until all free parameters are within 5%, with each estimator of the slopes.

Usage: python benchmarks/optimizers.py

All start off by a factor of 2 and make no wide search, with the same engine, replicas, statistics and targets. The
clock stops when the current answer is first within 5%. Two starts run at a time, each in a process of one thread.
"""

import functools
import math
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import lightning
import numpy as np
import torch

import torchswarm as ts
from torchswarm.fit import SwarmData, SwarmFit, Typed, curve, quiet_trainer
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.search.estimators import ESTIMATORS
from torchswarm.fit.search.problem import Problem

TRUTH = ts.models.Steering(alignment=0.8, attraction=1.5, repulsion=2.5, noise=0.2, attraction_radius=4, dt=0.1)
SPACE, PARTICLES, REPLICAS, STEPS, EVERY, WARMUP = ts.Periodic(10), 32, 16, 800, 2, 1200
STATISTICS = [
    *("speed", "polarization", "local_alignment", "nearest_neighbor_distance"),
    *curve("heading_correlation", [1, 4, 12]),
    *curve("pair_distribution", [0, 0.6, 1.2, 2.4, 4]),
]
FREE = ["alignment", "noise", "attraction", "repulsion", "repulsion_radius", "speed"]
LIMIT, SEEDS, WORKERS = 240.0, range(1, 5), 2


class Stop(Exception):
    """The answer is close enough, or the time is up."""


class Clock(lightning.Callback):
    def __init__(self, free: FreeParameters) -> None:
        self.free, self.truth = free, np.array([getattr(TRUTH, name).item() for name in free.names])
        self.began, self.seconds = time.perf_counter(), math.inf

    def check(self, point: np.ndarray) -> None:
        elapsed = time.perf_counter() - self.began
        values = self.free.values_at(torch.from_numpy(point)).numpy()
        if np.abs(values / self.truth - 1).max() < 0.05:
            self.seconds = elapsed
        if self.seconds < math.inf or elapsed > LIMIT:
            raise Stop

    def on_train_batch_end(self, trainer: lightning.Trainer, fit: SwarmFit, *_: Any) -> None:
        self.check(fit.point.detach().numpy())


def condition(targets: dict, replicas: int = REPLICAS, seed: int = 0) -> Typed:
    return Typed(targets, SPACE, ts.start.random(TRUTH, SPACE, PARTICLES, replicas, seed), STEPS, EVERY, WARMUP)


def measure_truth() -> dict:
    """The targets, from many replicas."""
    free = FreeParameters(TRUTH, FREE)
    problem = Problem({"": condition(dict.fromkeys(STATISTICS, 0.0), 256, seed=99)}, free, 99, 1)
    return dict(zip(STATISTICS, problem.sample(free.start[None]).means[0].tolist(), strict=True))


def race(method: str, free: list[str], seed: int) -> float:
    factors = np.random.default_rng(seed).choice([0.5, 2.0], len(free))
    model = TRUTH.replace(**{name: getattr(TRUTH, name) * factor for name, factor in zip(free, factors, strict=True)})
    data, clock = condition(TARGETS, seed=seed), Clock(FreeParameters(model, free))
    try:
        fit = SwarmFit(model, free, estimator=method, scan=0, seed=seed, threads=1)
        quiet_trainer(callbacks=[clock]).fit(fit, SwarmData(data))
    except Stop:
        pass
    except ts.InputError:  # the likelihood ratio cannot fit a speed
        return math.nan
    return clock.seconds


def cell(times: list[float]) -> str:
    if any(map(math.isnan, times)):
        return "does not apply"
    reached = [seconds for seconds in times if seconds < math.inf]
    return f"{len(reached)}, in {statistics.median(reached):.1f} s" if reached else "0"


def prepare() -> None:
    """Each worker measures the same targets, and compiles."""
    global TARGETS
    torch.set_num_threads(1)
    TARGETS = measure_truth()
    for estimator in ESTIMATORS:
        race(estimator, FREE[:2], 0)


if __name__ == "__main__":
    print(f"| starts of {len(SEEDS)} that get within 5%, and their median seconds | 2 free | 6 free |\n|---|---|---|")
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn"), prepare) as pool:
        for method in ESTIMATORS:
            cells = [cell(list(pool.map(functools.partial(race, method, free), SEEDS))) for free in (FREE[:2], FREE)]
            print(f"| `{method}` | {' | '.join(cells)} |", flush=True)
