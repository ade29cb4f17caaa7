"""How far do the fluctuations of velocity reach? See Cavagna et al., PNAS 107, 11865 (2010)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch

from torchswarm.devices import on_host
from torchswarm.errors import require_count
from torchswarm.neighbors.graph import periodic_box
from torchswarm.observables.base import Observable, Series, observable
from torchswarm.observables.clusters import link_distances
from torchswarm.observables.curves import ByFrame, Curve, require_range
from torchswarm.trajectory import Trajectory

ROUNDING = 1e-10
"""Fluctuations whose mean square is below this share of the velocities' are rounding errors."""


@on_host
def velocity_correlation(run: Trajectory, reach: float | None = None, bins: int = 40) -> Curve:
    """C(r) = ⟨δv_i · δv_j⟩ / ⟨δv²⟩ of the pairs in `bins` up to `reach`. δv is taken from its frame's mean velocity.

    By default it reaches across half a periodic box, across an arena, or in open space N^(1/D) times the distance that
    links clusters. Above 2000 particles, a long reach is measured from an even sample of them to all the others.
    """
    require_count("bins", bins)
    if reach is None:
        reach = min(min(run.space.period) / 2, max(run.space.size))
    if reach == math.inf:
        reach = max(link_distances(run, None)) * run.particles ** (1 / run.dimensions)
    return _correlations(run, 0.0, reach, bins).curve(run)


@on_host
def _correlation_between(run: Trajectory, low: float, high: float) -> Series:
    """C(r) for low < r ≤ high."""
    return _correlations(run, low, high, 1).point(run)


correlation_between = Observable(_correlation_between, differentiable=False)


@observable(differentiable=False, on_request=True)
@on_host
def correlation_length(run: Trajectory) -> Series:
    """ξ, the first zero of each frame's `velocity_correlation`. A frame in which that has none does not count.

    It has N^(1/D) bins across the frame's swarm, but from 4 to 64, and C is joined by lines from C(0) = 1 on.
    """
    lengths = np.full(run.velocity.shape[:2], math.nan)
    for at, points, shells in _frames(run):
        size = min(2 * np.linalg.norm(points.T - points.mean(1), axis=1).max(), min(run.space.period) / 2)
        bins = round(np.clip(points.shape[1] ** (1 / run.dimensions), 4, 64))
        sums = shells(0.0, size * (1 + 1e-9), bins) if size > 0 else np.zeros((0, 3))
        sums = sums[sums[:, 0] > 0]
        distance, correlation = np.vstack([(0.0, 1.0), sums[:, 1:] / sums[:, :1]]).T
        if (first := (correlation <= 0).argmax()) > 0:
            lengths[at] = np.interp(0, correlation[[first, first - 1]], distance[[first, first - 1]])
    value = torch.from_numpy(lengths).to(run.position)
    return Series(value.nan_to_num(), (~value.isnan()).to(value))


def _correlations(run: Trajectory, low: float, high: float, bins: int) -> ByFrame:
    require_range("velocity_correlation", low, high)
    run.space.check_radius(high)
    sums = np.zeros((*run.velocity.shape[:2], bins, 3))
    for at, _, shells in _frames(run):
        sums[at] = shells(float(low), float(high), bins)
    middles = low + (torch.arange(bins, dtype=torch.float64) + 0.5) * (high - low) / bins
    return ByFrame.of(run, middles, sums[..., 2], sums[..., 0])


def _frames(run: Trajectory) -> Iterator[tuple[tuple[int, ...], np.ndarray, Callable[..., np.ndarray]]]:
    """Each frame whose velocities differ: its index, its points (D, n), and `shell_sums` of its scaled fluctuations."""
    from torchswarm.neighbors.frames import wrapped_points  # loads Numba
    from torchswarm.neighbors.shells import shell_sums

    position, velocity = wrapped_points(run.position, run.space), run.velocity.detach().cpu().double().numpy()
    box = periodic_box(run.space)
    for at in np.ndindex(velocity.shape[:2]):
        known = ~np.isnan(velocity[at] + position[at]).any(-1)
        if known.sum() < 3:
            continue
        points, moving = position[at][known].T.copy(), velocity[at][known].T.copy()
        excess = moving - moving.mean(1, keepdims=True)
        if (power := np.square(excess).sum()) > ROUNDING * np.square(moving).sum():
            yield at, points, functools.partial(shell_sums, points, excess * math.sqrt(known.sum() / power), box)
