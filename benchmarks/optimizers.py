"""Wall time until all free parameters are within 5%: our estimators against Nelder–Mead and CMA-ES.

Usage: python benchmarks/optimizers.py [METHOD ...]

All start off by a factor of 2, on one core, with the same engine, replicas, statistics and targets. The others minimise
the squared residual of our brief runs, weighed by the true covariance. The clock stops when a method's current answer
is first within 5%. Ours stop by themselves, and the others after four minutes. Two starts run at a time, each in
a process of one thread.
"""

import functools
import math
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import cma
import lightning
import numpy as np
import torch
from scipy.optimize import minimize

import torchswarm as ts
from torchswarm.fit import SwarmData, SwarmFit, Typed, curve, quiet_trainer
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.search.estimators import ESTIMATORS
from torchswarm.fit.search.gauss_newton import whitening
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


def measure_truth() -> tuple[dict, torch.Tensor]:
    """The targets, from many replicas, and the matrix that whitens the residual of one."""
    free = FreeParameters(TRUTH, FREE)
    problem = Problem({"": condition(dict.fromkeys(STATISTICS, 0.0), 256, seed=99)}, free, 99, 1)
    sample = problem.sample(free.start[None])
    targets = dict(zip(STATISTICS, sample.means[0].tolist(), strict=True))
    floor = (0.002 * sample.means[0]).square().diag()  # the speed does not fluctuate, and would drown the rest
    return targets, whitening(problem.errors(sample).of_targets + floor, sample.means[0])


def nelder_mead(loss: Callable, start: np.ndarray, clock: Clock, seed: int) -> None:
    while True:  # a simplex that has collapsed starts again
        simplex = np.vstack([start, start + 0.5 * np.eye(len(start))])
        start = minimize(
            loss, start, method="Nelder-Mead", callback=clock.check, options={"initial_simplex": simplex}
        ).x


def cma_es(loss: Callable, start: np.ndarray, clock: Clock, seed: int) -> None:
    strategy = cma.CMAEvolutionStrategy(start, 0.5, {"seed": seed, "verbose": -9})
    while True:
        points = strategy.ask()
        strategy.tell(points, [loss(point) for point in points])
        clock.check(strategy.mean)


def race(method: str | Callable, free: list[str], seed: int) -> float:
    factors = np.random.default_rng(seed).choice([0.5, 2.0], len(free))
    model = TRUTH.replace(**{name: getattr(TRUTH, name) * factor for name, factor in zip(free, factors, strict=True)})
    data, clock = condition(TARGETS, seed=seed), Clock(FreeParameters(model, free))
    try:
        if isinstance(method, str):
            fit = SwarmFit(model, free, estimator=method, seed=seed, threads=1)
            quiet_trainer(callbacks=[clock]).fit(fit, SwarmData(data))
        else:
            problem = Problem({"": data}, FreeParameters(model, free), seed, 1)

            def loss(point: np.ndarray) -> float:
                inside = torch.from_numpy(point).clamp(problem.free.low, problem.free.high)
                means = problem.sample(inside[None], brief=True).means[0]
                return (WHITE @ (means - problem.target)).square().sum().item()

            method(loss, problem.free.start.numpy(), clock, seed)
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
    global TARGETS, WHITE
    torch.set_num_threads(1)
    TARGETS, WHITE = measure_truth()
    for estimator in ESTIMATORS:
        race(estimator, FREE[:2], 0)


if __name__ == "__main__":
    print(f"| starts of {len(SEEDS)} that get within 5%, and their median seconds | 2 free | 6 free |\n|---|---|---|")
    methods = {name: name for name in ESTIMATORS} | {"Nelder–Mead": nelder_mead, "CMA-ES": cma_es}
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn"), prepare) as pool:
        rows = {
            label: [pool.map(functools.partial(race, method, free), SEEDS) for free in (FREE[:2], FREE)]
            for label, method in methods.items()
            if label in sys.argv or not sys.argv[1:]
        }
        for label, row in rows.items():
            print(f"| {label} | {' | '.join(cell(list(times)) for times in row)} |", flush=True)
