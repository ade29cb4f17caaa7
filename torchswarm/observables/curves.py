"""Points of curves: functions of a lag or of a distance."""

from __future__ import annotations

import math

import numpy as np
import torch

from torchswarm.errors import InputError, require_count
from torchswarm.observables.base import Observable, Series, particle_mean, ratio, split_missing
from torchswarm.space import Circle, Open
from torchswarm.trajectory import Trajectory


def _msd(run: Trajectory, lag: int) -> Series:
    """⟨|x(t + lag frames) − x(t)|²⟩, the mean squared displacement."""
    require_count("lag", lag)
    path = run.unwrapped()
    step, known = split_missing(path[:, lag:] - path[:, :-lag])
    return particle_mean(step.dot(step), known)


def _pair_distribution(run: Trajectory, low: float, high: float) -> Series:
    """g(r) for low < r ≤ high: 1 in an ideal gas, less near walls. In open space, for an area of 1."""
    if not 0 <= low < high < math.inf:
        raise InputError(f"a bin of the pair distribution needs 0 ≤ low < high, not {low} and {high}.")
    from torchswarm.neighbors.frames import count_pairs  # loads Numba

    space, frames = run.space, run.position.flatten(0, 1)
    space.check_radius(high)
    pairs = count_pairs(frames, high, space) - (count_pairs(frames, low, space) if low else np.int64(0))
    area = 1.0 if isinstance(space, Open) else math.prod(space.size) * (math.pi / 4 if isinstance(space, Circle) else 1)
    count = run.present.sum(-1).to(run.position.dtype)
    possible = count * (count - 1)
    share = ratio(torch.from_numpy(pairs).to(count).view_as(count), possible)
    return Series(share * area / (math.pi * (high**2 - low**2)), possible)


msd = Observable(_msd, differentiable=True)
pair_distribution = Observable(_pair_distribution, differentiable=False)
