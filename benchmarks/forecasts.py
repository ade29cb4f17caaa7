"""Learn two laws, 20 speeds and the noise from the positions that `unknown_laws.py` simulates.

Usage: python benchmarks/forecasts.py [SEED ...]   how well the fit finds them, by default for the seeds 1 to 5
       python benchmarks/forecasts.py race         its time on one core, beside the tensor engine and CMA-ES

The fit starts from laws of zero, speeds of 1 and 2.5 times the true noise. Errors are taken over all 12 knots. The
*size* of a law is its projection on the true one.
"""

import contextlib
import sys
import time
from typing import Any

import cma
import lightning
import numpy as np
import torch
import unknown_laws

import torchswarm as ts
from torchswarm.fit import ForecastFit, Recorded, SwarmData, quiet_trainer

LAWS, KNOTS, ACCURACY = ("attraction", "alignment"), 12, 0.15
TRUTH = {name: getattr(unknown_laws, name)(np.linspace(0, unknown_laws.REACH, KNOTS)) for name in LAWS}
CMA_SECONDS, CMA_WINDOWS = 300, 500
RACED = 1
"""The first seed for which the fit reaches that accuracy."""


def prepared(seed: int, frames: int = 8000, **options: Any) -> tuple[ForecastFit, SwarmData, np.ndarray]:
    path, speeds = unknown_laws.record(seed, frames)
    recording = ts.Trajectory(torch.from_numpy(path)[None], interval=unknown_laws.INTERVAL)
    recording = recording.placed_in(ts.Periodic(unknown_laws.SIZE), unwrapped=True)
    start = dict.fromkeys(LAWS, [0.0] * KNOTS) | {"noise": 1.0, "speed_each": [1.0] * unknown_laws.PARTICLES}
    model = ts.models.Tabulated(radius=unknown_laws.REACH, dt=unknown_laws.DT, **start)
    data = SwarmData(Recorded(recording, model=model, free=["speed"]))
    return ForecastFit(model, list(start), seed=seed, **options), data, speeds


def error_of(name: str, knots: Any) -> float:
    return float(np.linalg.norm(np.asarray(knots) - TRUTH[name]) / np.linalg.norm(TRUTH[name]))


def worse_error(model: ts.models.Model) -> float:
    return max(error_of(name, getattr(model, name)) for name in LAWS)


def recover(seed: int) -> dict[str, Any]:
    fit, data, speeds = prepared(seed)
    quiet_trainer().fit(fit, data)
    found, row, covered = fit.result, {}, []
    for name, truth in TRUTH.items():
        value, stderr = np.array(found.laws[name].value), np.array(found.laws[name].stderr)
        row |= {f"{name}, RMS error": error_of(name, value), f"{name}, size": value @ truth / (truth @ truth)}
        covered += list(np.abs(value - truth) < 1.96 * stderr)
    row |= {"knots covered": np.mean(covered), "noise": found.parameters["noise"].value}
    row["speeds, RMS error"] = np.sqrt(np.mean((np.array(found.individuals["speed"].value) / speeds - 1) ** 2))
    return row | {"verdict": found.verdict}


class Stop(Exception):
    """The last iteration is over. The verdict, which takes the fused engine in any case, is not timed."""


class Watch(lightning.Callback):
    """The seconds at the end of each iteration, with the error of the worse law then."""

    def on_train_start(self, *_: Any) -> None:
        self.began, self.course = time.perf_counter(), []

    def on_train_batch_end(self, trainer: lightning.Trainer, fit: ForecastFit, *_: Any) -> None:
        self.course.append((time.perf_counter() - self.began, worse_error(fit.free.model_at(fit.point.detach()))))
        if trainer.should_stop:
            raise Stop


def course(engine: str, iterations: int) -> list[tuple[float, float]]:
    fit, data, _ = prepared(RACED, engine=engine, iterations=iterations)
    with contextlib.suppress(Stop):
        quiet_trainer(callbacks=[watch := Watch()]).fit(fit, data)
    return watch.course


def cma_es() -> list[tuple[float, float]]:
    """It lowers the energy score on the fused engine. Each generation shares new windows and their noise."""
    fit, data, _ = prepared(RACED)
    fit.prepare(data.targets)
    free, windows, found, began = fit.free, fit.windows, [], time.perf_counter()
    widths = np.where(free.linear, 0.1, 0.15)
    strategy = cma.CMAEvolutionStrategy(free.start.numpy(), 1.0, {"CMA_stds": widths, "seed": 1, "verbose": -9})
    while time.perf_counter() - began < CMA_SECONDS:
        generator = torch.Generator().manual_seed(len(found))
        some, points = torch.randperm(len(windows), generator=generator)[:CMA_WINDOWS], strategy.ask()
        models = [free.model_at(torch.from_numpy(point)) for point in points]
        strategy.tell(points, [windows.scores(model, len(found), some)[0].sum().item() for model in models])
        found.append((time.perf_counter() - began, worse_error(free.model_at(torch.from_numpy(strategy.mean)))))
    return found


def race() -> None:
    torch.set_num_threads(1)
    course("fused", 1)  # compiles
    ours, tensors = course("fused", 40), course("tensor", 2)
    print(f"The whole fit: {len(ours)} iterations in {ours[-1][0]:.0f} s, to an error of {ours[-1][1]:.1%}.")
    print(f"Its first two: {ours[1][0]:.1f} s, and {tensors[1][0]:.0f} s on the tensor engine.", flush=True)
    for name, one in {"The fit": ours, "CMA-ES": cma_es()}.items():
        reached = next((f"after {seconds:.0f} s" for seconds, error in one if error < ACCURACY), "never")
        print(f"{name}: within {ACCURACY:.0%} {reached}. Its best in {one[-1][0]:.0f} s: {min(e for _, e in one):.0%}.")


if __name__ == "__main__" and sys.argv[1:] == ["race"]:
    race()
elif __name__ == "__main__":
    for seed in map(int, sys.argv[1:] or range(1, 6)):
        cells = (f"{name} {one if isinstance(one, str) else round(one, 3)}" for name, one in recover(seed).items())
        print(f"Seed {seed}: {'; '.join(cells)}", flush=True)
