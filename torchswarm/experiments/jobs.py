"""The runs of a protocol. Each is measured as it goes and then stored, so that none has to be run twice."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchswarm.errors import InputError
from torchswarm.models import Model
from torchswarm.observables import CLASSIFIERS, Accumulator, Curve, Estimate, Series, bisect, estimate
from torchswarm.observables.accumulation import Measure, Measured
from torchswarm.observables.states import curve, series
from torchswarm.schedules import Schedules
from torchswarm.simulation import stream
from torchswarm.space import Space
from torchswarm.start import STARTS
from torchswarm.trajectory import PER_FRAME, PER_REPLICA, Trajectory

FORMAT_VERSION = 1
Progress = Callable[[int], object]


@dataclass(frozen=True)
class Job:
    """One replica. It keeps what it `measures`, and its last `keep` frames."""

    model: Model
    space: Space
    particles: int
    start: str
    seed: int
    warmup_steps: int
    steps: int
    every: int
    measures: Mapping[str, Measure]
    keep: int = 1
    schedule: Schedules = field(default_factory=dict)

    @property
    def length(self) -> int:
        return self.warmup_steps + self.steps

    @property
    def interval(self) -> float:
        return self.every * self.value("dt")

    def value(self, parameter: str) -> float:
        return self.model.values()[parameter].item()

    def classified(self) -> Job:
        """The job with the measures that its model's classifier needs."""
        needed = CLASSIFIERS[self.model.name].measures(self.particles, self.steps // self.every, self.interval)
        return dataclasses.replace(self, measures={**needed, **self.measures})

    def describe(self) -> dict[str, Any]:
        """All that decides the result, as plain values."""
        return vars(self) | {
            "model": self.model.describe(),
            "space": self.space.describe(),
            "measures": {name: _describe(self.measures[name]) for name in sorted(self.measures)},
            "schedule": {name: vars(one) for name, one in self.schedule.items()},
        }

    def run(self, folder: Path, progress: Progress) -> Outcome:
        """From `folder` if the job has been run before."""
        path = folder / f"{hashlib.sha256(repr(self.describe()).encode()).hexdigest()[:20]}.pt"
        if path.exists():
            progress(self.length)
        else:
            partial = path.with_suffix(f".{os.getpid()}.{id(self)}.partial")
            torch.save(self._simulate(progress), partial)
            partial.replace(path)
        return self._load(path)

    def _simulate(self, progress: Progress) -> dict[str, Any]:
        state = STARTS[self.start](self.model, self.space, self.particles, seed=self.seed)
        options: dict[str, Any] = {"warmup_steps": self.warmup_steps, "schedule": self.schedule, "progress": progress}
        accumulator, seconds = Accumulator(self.measures), 0.0
        last: list[Trajectory] = []
        for piece in stream(self.model, self.space, state, self.steps, self.every, threads=1, **options):
            accumulator.add(piece)
            last, seconds = [Trajectory.join([*last, piece.cut(-self.keep)])], seconds + (piece.seconds or 0.0)
        tail = Trajectory.join([last[0].cut(-self.keep)])
        return {
            "format_version": FORMAT_VERSION,
            "job": self.describe(),
            "seconds": seconds,
            "measured": {name: found._asdict() for name, found in accumulator.results().items()},
            "last": {name: getattr(tail, name) for name in (*PER_FRAME, *PER_REPLICA, "interval", "start_time")},
        }

    def _load(self, path: Path) -> Outcome:
        try:
            stored = torch.load(path, weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            raise InputError(f"{path} is damaged. Delete it, and that run will be repeated.") from None
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer torchswarm. Upgrade to open it.")
        measured = {name: Curve(**one) if "x" in one else Series(**one) for name, one in stored["measured"].items()}
        return Outcome(self, measured, Trajectory(space=self.space, **stored["last"]))


class Outcome(NamedTuple):
    job: Job
    measured: Measured
    last: Trajectory

    def series(self, name: str) -> Series:
        return series(self.measured, name)

    def curve(self, name: str) -> Curve:
        return curve(self.measured, name)

    def mean(self, name: str) -> float:
        return self.series(name).mean().item()

    def estimate(self, name: str) -> Estimate:
        return estimate(self.series(name))

    def trace(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of a curve, or the times and values of a series."""
        if isinstance(found := self.measured[name], Curve):
            return found.x.numpy(), found.value[0].numpy()
        steps = self.job.warmup_steps + self.job.every * np.arange(1, found.value.shape[1] + 1)
        return steps * self.job.value("dt"), found.filled()[0].numpy()

    @property
    def state(self) -> str:
        return CLASSIFIERS[self.job.model.name].decide(self.measured, self.job.space)[0]


class Bisected(NamedTuple):
    estimate: Estimate
    tried: dict[float, Outcome]


@dataclass(frozen=True)
class Bisection:
    """Find the value of `parameter` at which the mean of `observable` passes a half, upward if it `rises`."""

    job: Job
    parameter: str
    interval: tuple[float, float]
    rounds: int
    observable: str
    rises: bool

    @property
    def length(self) -> int:
        return self.rounds * self.job.length

    def run(self, folder: Path, progress: Progress) -> Bisected:
        tried: dict[float, Outcome] = {}

        def beyond(value: float) -> bool:
            model = self.job.model.replace(**{self.parameter: value})
            tried[value] = dataclasses.replace(self.job, model=model).run(folder, progress)
            return (tried[value].mean(self.observable) >= 0.5) == self.rises

        return Bisected(bisect(beyond, *self.interval, self.rounds), dict(sorted(tried.items())))


def _describe(measure: Any) -> str:
    if isinstance(measure, functools.partial):
        return f"{_describe(measure.func)}({measure.keywords})"
    return measure.__name__
