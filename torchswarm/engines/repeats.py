"""Warn of a run that goes on from where another ended, and yet draws that run's noise again."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from torchswarm.engines.sampling import Sample, as_array
from torchswarm.errors import warn_caller
from torchswarm.models import Model
from torchswarm.ops import TAU
from torchswarm.space import Space
from torchswarm.state import State

PARTICLES = 16
"""So many of the first replica are remembered."""
SAME, NEAR = 1e-3, 0.5
"""A start's distance from an earlier run's end, as a share of that from its start. `NEAR` counts if it is so twice."""
CHANCE = 0.01
"""A few particles must be nearer still, so that an unrelated start passes no more often than this."""


class _Run(NamedTuple):
    """`start` and `end` hold positions and headings. `near` says whether it began near the end of the one before."""

    key: tuple[int, ...]
    start: list[np.ndarray]
    end: list[np.ndarray]
    near: bool


_RECENT: deque[_Run] = deque(maxlen=4)


def warn_of_repeated_noise(model: Model, space: Space, start: State, end: State) -> None:
    """Compare a finished run with the last few, and remember it."""
    key = as_array(start.seed)[0], as_array(start.replica)[0], start.step, start.dimensions
    now, near, repeated = _glimpse(start), False, False
    for run in (run for run in tuple(_RECENT) if run.key == key and not _same(run.start, now)):
        periods = np.array(space.period), np.array(TAU)
        ends, starts = (list(map(_distance, now, then, periods)) for then in (run.end, run.start))
        near = near or ends[0] < min(NEAR, CHANCE ** (1 / now[0].size)) * starts[0]
        repeated = repeated or (near and run.near) or any(a < SAME * b for a, b in zip(ends, starts, strict=True))
    _RECENT.append(_Run(key, now, _glimpse(end), near))
    if repeated and Sample(model, space, model.with_variables(start), np.ones(start.speed.shape, bool)).is_noisy():
        warn_caller(
            "The noise repeats: this run goes on from where an earlier one ended, but with the same seed and step, so "
            "it drew the same random numbers. Go on from run.final.replace(position=..., heading=...), or count the "
            "steps on, as in State.of(position, heading, step=run.final.step)."
        )


def _glimpse(state: State) -> list[np.ndarray]:
    return [as_array(field)[0, :PARTICLES].astype(float) for field in (state.position, state.heading)]


def _same(one: list[np.ndarray], other: list[np.ndarray]) -> bool:
    return one[0].tobytes() == other[0].tobytes() and one[1].tobytes() == other[1].tobytes()


def _distance(one: np.ndarray, other: np.ndarray, period: np.ndarray) -> float:
    gap = np.abs(one[: len(other)] - other[: len(one)]) % period
    return np.minimum(gap, period - gap).sum()
