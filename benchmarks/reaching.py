"""How often a fit reaches targets that the model itself produced, beside CMA-ES.

Usage: python benchmarks/reaching.py SEED [--cma] [--only MODEL ...]
       python benchmarks/reaching.py beyond

Each model gets 8 problems. A problem hides 1 to 3 parameters, each drawn within a factor of 30 of the preset's value,
and has as many statistics or one more. A draw is thrown away if the model refuses it or blows up, if the swarm finds no
steady state, or if the preset already has its statistics. A target's error is that of its measurement, and at least
1%. Every other problem keeps its errors from the fit.

The fit gets the size of the swarm, the free parameters and the targets, and no other setting. Its answer is checked by
a fresh long simulation, in which each statistic must lie within 3 errors of its target. Those are the errors of target
and check together, but the check's counts for at most twice the target's, so that a wide scatter cannot pass.

CMA-ES gets the processor time that the fit took, the same batched simulator, and the warm-up that the fit chose.
`beyond` fits five targets that no parameters can give. Two problems run at a time, each in a process of one thread.
"""

import argparse
import functools
import json
import math
import multiprocessing
import statistics
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import cma
import numpy as np
import torch

import torchswarm as ts
from torchswarm.config.keywords import layer_of
from torchswarm.fit.prepare.plan import plan_fit
from torchswarm.fit.search.glance import glance


class Swarm(NamedTuple):
    size: dict[str, Any]
    parameters: tuple[str, ...]
    statistics: tuple[str, ...]


ORDER, SPACING = ("polarization", "local_alignment"), ("nearest_neighbor_distance", "spread")
SWARMS = {
    "vicsek": Swarm({"particles": 32, "space": ts.Periodic(5)}, ("noise", "radius", "speed"), ORDER + SPACING),
    "gregoire": Swarm({"particles": 12, "space": ts.Periodic(3)}, ("alignment", "cohesion", "noise"), ORDER + SPACING),
    "morin": Swarm(
        {"particles": 16, "space": ts.Periodic(2.5)},
        ("noise", "anticipation", "relaxation_time"),
        (*ORDER, "spin", "curvature"),
    ),
    "newman_sayama": Swarm(
        {"particles": 16}, ("attraction", "repulsion", "attraction_range"), (*SPACING, "speed", "polarization")
    ),
    "shea_stark": Swarm(
        {"particles": 8, "space": ts.Periodic(10)}, ("torque", "cohesion_ratio", "peclet"), ORDER + SPACING
    ),
}
BEYOND = {
    "an order above 1": ("vicsek", ["noise"], {"polarization": 1.1}),
    "less order than chance gives 16 particles": ("morin", ["noise", "relaxation_time"], {"polarization": 0.05}),
    "order at large, and none nearby": ("vicsek", ["noise", "radius"], {"polarization": 0.95, "local_alignment": 0.2}),
    "hard disks that overlap": ("shea_stark", ["torque"], {"nearest_neighbor_distance": 0.5}),
    "neighbours farther off than the swarm is wide": (
        "gregoire",
        ["cohesion", "alignment"],
        {"nearest_neighbor_distance": 0.7, "spread": 0.3},
    ),
}
PROBLEMS, FACTOR, REPLICAS, WORKERS = 8, 30, 24, 2
WARMUP, LENGTH = 4, 4
"""Of a long simulation, in whole runs of the preset."""
DRAWN = Path("runs/reaching")


class Problem(NamedTuple):
    model: str
    hidden: dict[str, float]
    targets: dict[str, tuple[float, float]]
    with_errors: bool

    def settings(self) -> dict[str, Any]:
        targets = {
            name: {"value": value, "error": error} if self.with_errors else value
            for name, (value, error) in self.targets.items()
        }
        return {"free": list(self.hidden), "targets": targets, **SWARMS[self.model].size}


def long_runs(model: str, values: dict[str, float], names: list[str], seed: int, stages: int = 1) -> list[dict]:
    """The mean and the standard error of each statistic, in consecutive stages of a long simulation."""
    config, size = ts.load_config(model), SWARMS[model].size
    swarm, space = config.build_model().replace(**values), size.get("space", ts.Open())
    state = ts.start.STARTS[config.start](swarm, space, size["particles"], REPLICAS, seed)
    whole, found = config.run.warmup_steps + config.run.steps, []
    for stage in range(stages):
        warmup = 0 if stage else WARMUP * whole
        run = ts.simulate(swarm, space, state, LENGTH * whole, 4 * config.run.every, warmup_steps=warmup)
        means = {name: ts.observables.OBSERVABLES[name](run).nanmean(1).double() for name in names}
        found.append({name: (one.mean().item(), one.std().item() / REPLICAS**0.5) for name, one in means.items()})
        state = run.final
    return found


def worst_miss(targets: dict[str, tuple[float, float]], found: dict[str, tuple[float, float]]) -> float:
    """In errors."""
    misses = [
        abs(found[name][0] - value) / math.hypot(error, min(found[name][1], 2 * error))
        for name, (value, error) in targets.items()
    ]
    return max(miss if math.isfinite(miss) else math.inf for miss in misses)


def checked(problem: Problem, values: dict[str, float], seed: int) -> float:
    try:
        return worst_miss(problem.targets, long_runs(problem.model, values, list(problem.targets), seed)[0])
    except (ts.BlowUpError, ts.InputError):
        return math.inf


@functools.cache
def of_preset(model: str, seed: int) -> dict[str, tuple[float, float]]:
    return long_runs(model, {}, list(SWARMS[model].statistics), seed)[0]


def draw(model: str, number: int, seed: int) -> Problem:
    swarm, preset = SWARMS[model], ts.load_config(model).build_model()
    random, count = np.random.default_rng([seed, list(SWARMS).index(model), number]), 1 + number % 3
    while True:
        free = random.choice(swarm.parameters, count, replace=False).tolist()
        hidden = {name: getattr(preset, name).item() * FACTOR ** random.uniform(-1, 1) for name in free}
        names = list(swarm.statistics[: count + random.integers(2)])
        try:
            first, second = long_runs(model, hidden, names, int(random.integers(2**31)), stages=2)
        except (ts.BlowUpError, ts.InputError):
            continue
        targets = {name: (mean, max(error, 0.01 * abs(mean))) for name, (mean, error) in second.items()}
        problem = Problem(model, hidden, targets, number % 2 == 0)
        if worst_miss(targets, first) <= 2 and worst_miss(targets, of_preset(model, seed)) > 3:
            return problem


def drawn(model: str, number: int, seed: int) -> Problem:
    """Kept on disk, since drawing takes as long as fitting."""
    path = DRAWN / f"{seed}-{model}-{number}.json"
    if not path.exists():
        DRAWN.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(draw(model, number, seed)))
    return Problem(*json.loads(path.read_text()))


def cma_es(problem: Problem, warmup_steps: int, seconds: float, seed: int) -> dict[str, float]:
    """It begins again with twice the population whenever it stops. The answer is the best of its means."""
    plan = plan_fit(
        layer_of(problem.model, problem.settings() | {"warmup_steps": warmup_steps}, ("fit", "run")), None, None
    )
    fit = plan.swarm_fit()
    fit.prepare(plan.data.targets)
    free, end, batches = fit.free, time.process_time() + seconds, iter(range(10**9))

    def losses(points: list[np.ndarray], replicas: int) -> list[float]:
        inside = torch.tensor(np.array(points))[:, : len(free.names)].clamp(free.low, free.high)
        return glance(fit.problem, inside, replicas, next(batches)).misfits().clamp(max=1e12).tolist()

    start, means = np.resize(free.start.numpy(), max(2, len(free.names))), []  # the library needs two dimensions
    while time.process_time() < end:
        options = {"seed": seed + len(means) + 1, "verbose": -9, "popsize": 8 * 2 ** len(means), "tolx": 0.005}
        strategy = cma.CMAEvolutionStrategy(start, math.log(FACTOR) / 2, options)
        while time.process_time() < end and not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, losses(points, 4))
        means.append(strategy.mean)
    best = means[int(np.argmin(losses(means, 16)))]
    return free.values(torch.tensor(best)[: len(free.names)].clamp(free.low, free.high))


def attempt(model: str, number: int, seed: int, with_cma: bool) -> dict[str, Any]:
    problem, check_seed = drawn(model, number, seed), 1000 * seed + number + 1
    began = time.process_time()
    found = ts.fit_model(model, **problem.settings())
    seconds, values = time.process_time() - began, {name: one.value for name, one in found.parameters.items()}
    row = {"model": model, "outcome": str(found.outcome), "miss": checked(problem, values, check_seed)}
    row |= {"seconds": seconds, "warmup_steps": found.config["run"]["warmup_steps"]}
    if with_cma:
        row["cma"] = checked(problem, cma_es(problem, row["warmup_steps"], seconds, seed), check_seed)
    print(number, row, f"hidden: {problem.hidden}", f"found: {values}", *found.messages, sep="\n  ", flush=True)
    return row


def attempt_beyond(label: str) -> str:
    model, free, targets = BEYOND[label]
    found = ts.fit_model(model, free=free, targets=targets, **SWARMS[model].size)
    print(label, *found.messages, sep="\n  ", flush=True)
    pairs = [f"`{name}` {one.fitted:.3g} for {one.target:g}" for name, one in found.fitted.statistics.items()]
    return f"| `{model}` | {label} | {found.outcome} | {', '.join(pairs)} |"


def summary(label: str, rows: list[dict[str, Any]]) -> str:
    hits = [row for row in rows if row["miss"] <= 3]
    misses = Counter(row["outcome"] for row in rows if row["miss"] > 3)
    cells = [
        len(hits),
        sum(row["outcome"] == "reached" for row in hits),
        ", ".join(f"{count} {outcome}" for outcome, count in misses.items()) or "none",
        f"{statistics.median(row['seconds'] for row in rows):.0f} s",
        sum(row["cma"] <= 3 for row in rows) if "cma" in rows[0] else "not run",
    ]
    return f"| {label} | {' | '.join(map(str, cells))} |"


def prepare() -> None:
    """Compile, so that no fit's time includes that."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for model, swarm in SWARMS.items():
        ts.run_simulation(model, replicas=1, warmup_steps=0, steps=20, every=2, **swarm.size)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("seed")
    parser.add_argument("--cma", action="store_true")
    parser.add_argument("--only", nargs="+", default=list(SWARMS))
    given = parser.parse_args()
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn"), prepare) as pool:
        if given.seed == "beyond":
            rows = list(pool.map(attempt_beyond, BEYOND))
            print("| model | target | outcome | nearest |\n|---|---|---|---|", *rows, sep="\n")
        else:
            tasks = [(model, k, int(given.seed), given.cma) for model in given.only for k in range(PROBLEMS)]
            rows = list(pool.map(attempt, *zip(*tasks, strict=True)))
            print("| model | pass the check | of those, say `reached` | the others say | median time | CMA-ES passes |")
            print("|---|---|---|---|---|---|")
            for model in given.only:
                print(summary(f"`{model}`", [row for row in rows if row["model"] == model]))
            print(summary("all", rows))
