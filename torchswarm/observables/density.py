"""How evenly do the particles fill their space?"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.devices import on_host
from torchswarm.errors import InputError
from torchswarm.neighbors.graph import periodic_box
from torchswarm.observables.base import Observable, Series, observable, particle_mean
from torchswarm.observables.clusters import link_distances
from torchswarm.observables.curves import ByFrame, Curve, ball_volume, require_bounds, require_range
from torchswarm.ops import Vector
from torchswarm.space import Open
from torchswarm.trajectory import Trajectory

MOST_BOXES = 10**7


@observable(differentiable=False, on_request=True)
def local_density(run: Trajectory, radius: float | None = None) -> Series:
    """The mean of `local_densities`. In an ideal gas it is the number density, and clusters raise it."""
    return particle_mean(local_densities(run, radius), run.present)


@on_host
def local_densities(run: Trajectory, radius: float | None = None) -> Tensor:
    """(B, T, N): the number of other particles within `radius` of each, over the area or volume of that ball.

    By default the radius is the distance that links clusters. A ball that reaches beyond a wall counts in full.
    """
    radii = torch.tensor(_radii(run, radius), dtype=torch.float64)
    densities = _counts(run, radii.tolist()) / ball_volume(radii, run.dimensions)[:, None, None]
    return torch.where(run.present.cpu(), densities, torch.nan).to(run.position)


@on_host
def density_distribution(run: Trajectory, radius: float | None = None) -> Curve:
    """The probability density of `local_densities`, with a point for each possible count of neighbours.

    Two peaks are two phases. The default radius is three times the mean spacing, or in open space the distance that
    links clusters.
    """
    radius, present = _wide_radius(run) if radius is None else _radii(run, radius)[0], run.present.cpu()
    volume, counts = ball_volume(radius, run.dimensions), _counts(run, [radius] * run.replicas)
    found = torch.stack(
        [one[seen].bincount(minlength=run.particles) for one, seen in zip(counts, present, strict=True)]
    )
    samples = present.sum((1, 2)).double()[:, None].expand_as(found)
    return Curve(torch.arange(run.particles, dtype=torch.float64) / volume, found.double() * volume, samples)


def _density_between(run: Trajectory, low: float, high: float) -> Series:
    """The share of the particles with low ≤ local density < high."""
    require_range("density_distribution", low, high)
    densities = local_densities(run, _wide_radius(run))
    return particle_mean(((densities >= low) & (densities < high)).to(densities), run.present)


density_between = Observable(_density_between, differentiable=False)


@on_host
def number_fluctuations(run: Trajectory, sides: Sequence[float] | float | None = None) -> Curve:
    """The variance of the number of particles in boxes of these `sides`, against its mean.

    The variance is taken among the boxes of a frame, about their own mean. It equals the mean in an ideal gas, and the
    fluctuations are giant if the `exponent` is above 1. The default sides run from the particles' spacing up to a third
    of the space, and one number gives another such upper end. Boxes that a wall or an obstacle may cut are left out.
    """
    require_bounds(run.space, "number_fluctuations")
    if sides is None or isinstance(sides, int | float):
        longest = min(run.space.size) / 3 if sides is None else sides
        require_range("number_fluctuations", 0, longest)
        spacing = (run.space.volume() / run.particles) ** (1 / run.dimensions)
        halvings = max(0, math.floor(2 * math.log2(longest / spacing)))
        sides = [longest * 2 ** (-k / 2) for k in range(halvings, -1, -1)]
    return _fluctuations(run, sides).curve(run)


@on_host
def _variance_in_boxes(run: Trajectory, side: float) -> Series:
    """The variance of the number of particles in boxes of this side."""
    return _fluctuations(run, [side]).point(run)


variance_in_boxes = Observable(_variance_in_boxes, differentiable=False)


def _fluctuations(run: Trajectory, sides: Sequence[float]) -> ByFrame:
    from torchswarm.neighbors.frames import wrapped_points  # loads Numba

    require_bounds(run.space, "number_fluctuations")
    points = (
        wrapped_points(run.position, run.space).reshape(run.replicas * run.frames, run.particles, run.dimensions)
        - run.space.corner
    )
    present = run.present.cpu().flatten(0, 1)
    total, samples = np.zeros((2, len(points), len(sides)))
    for k, side in enumerate(sides):
        shape, whole = _boxes(run, side)
        for frame in np.flatnonzero(present.any(-1)):
            index = np.floor(points[frame] / side)
            index = index[((index >= 0) & (index < shape)).all(-1)].astype(np.int64)
            counts = np.bincount(np.ravel_multi_index(tuple(index.T), shape), minlength=len(whole))[whole]
            total[frame, k], samples[frame, k] = len(counts) * counts.var(), len(counts) - 1
    return ByFrame.of(
        run, _mean_density(run) * torch.tensor(sides, dtype=torch.float64) ** run.dimensions, total, samples
    )


def _boxes(run: Trajectory, side: float) -> tuple[tuple[int, ...], np.ndarray]:
    """How many boxes fit along each axis, and which of them lie wholly in the space."""
    require_range("number_fluctuations", 0, side)
    space = run.space
    shape = tuple(math.floor(length / side + 1e-9) for length in space.size)
    if math.prod(shape) > MOST_BOXES:
        raise InputError(f"{space} holds more than {MOST_BOXES:,} boxes of side {side:g}. Take a longer side.")
    whole = np.ones(math.prod(shape), bool)
    if space.walled and whole.size:
        lowest = torch.cartesian_prod(*(torch.arange(count, dtype=torch.float64) for count in shape))

        def wall_at(within: Sequence[float]) -> Any:
            return space.wall(Vector.of((lowest + lowest.new_tensor(within)) * side + lowest.new_tensor(space.corner)))

        wall = wall_at([0.5] * len(shape))
        gaps = [wall.distance - side / 2 * sum(part.abs() for part in wall.inward.parts)]  # beyond its extent that way
        gaps += [wall_at(corner).distance for corner in itertools.product((0.0, 1.0), repeat=len(shape))]
        whole = (torch.stack(gaps).amin(0) >= -1e-9 * side).numpy()
    if whole.sum() < 2:
        raise InputError(f"{space} holds fewer than two boxes of side {side:g}. Take a shorter side.")
    return shape, whole


def _mean_density(run: Trajectory) -> float:
    """Over the frames in which any particle is seen."""
    return max(1, int(run.present.sum())) / max(1, int(run.present.any(-1).sum())) / run.space.volume()


def _wide_radius(run: Trajectory) -> float:
    if isinstance(run.space, Open):
        return max(_radii(run, None))
    return min(3 * _mean_density(run) ** (-1 / run.dimensions), min(run.space.period) / 2)


def _radii(run: Trajectory, radius: float | None) -> list[float]:
    if radius is None:
        return [min(one, min(run.space.period) / 2) for one in link_distances(run, None)]
    require_range("local_density", 0, radius)
    run.space.check_radius(radius)
    return [float(radius)] * run.replicas


def _counts(run: Trajectory, radii: list[float]) -> Tensor:
    from torchswarm.neighbors.frames import wrapped_points  # loads Numba
    from torchswarm.neighbors.shells import counts_within

    position, present, box = wrapped_points(run.position, run.space), run.present.cpu().numpy(), periodic_box(run.space)
    counts = np.zeros(present.shape, np.int64)
    for b, frame in np.argwhere(present.any(-1)):
        seen = present[b, frame]
        counts[b, frame, seen] = counts_within(position[b, frame, seen].T.copy(), box, radii[b])
    return torch.from_numpy(counts)
