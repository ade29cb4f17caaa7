"""The static structure factor, from a non-uniform fast Fourier transform.

The particles are spread onto a grid with a Kaiser–Bessel window, whose own transform is then divided out (Beatty,
Nishimura and Pauly, IEEE Trans. Med. Imaging 24, 799, 2005). That gives the direct sum to about 10⁻⁴.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchswarm.devices import on_host
from torchswarm.errors import InputError, require_count
from torchswarm.observables.base import Observable, Series
from torchswarm.observables.curves import ByFrame, Curve, require_bounds, require_range
from torchswarm.ops import TAU
from torchswarm.space import Space
from torchswarm.trajectory import Trajectory

WIDTH = 6
"""The window covers so many cells, on a grid that is twice as fine as the shortest wave needs."""
SHAPE = math.pi * math.sqrt((0.75 * WIDTH) ** 2 - 0.8)
MOST_CELLS, AT_ONCE = 2 * 10**8, 2**20
FILLING = 4e4
"""The shape of an arena is taken from a grid of at least so many points."""


@on_host
def structure_factor(run: Trajectory, largest: float | None = None, bins: int = 60) -> Curve:
    """S(q) = |Σ exp(iq·x)|² / N, as a mean over the wave vectors of the space's box in each of `bins` of |q|.

    It is 1 in an ideal gas. By default, the `largest` |q| is 1.5 · 2π over the mean spacing, and in 3D 1.25 · 2π.
    Within walls, what the shape of the arena itself scatters is taken off. A bin without a wave vector is NaN.
    """
    require_bounds(run.space, "structure_factor")
    require_count("bins", bins)
    if largest is None:
        largest = (2 - run.dimensions / 4) * TAU * (run.particles / run.space.volume()) ** (1 / run.dimensions)
    return _factors(run, 0.0, largest, bins).curve(run)


@on_host
def _scattering_between(run: Trajectory, low: float, high: float) -> Series:
    """S(q) for low < |q| ≤ high."""
    require_bounds(run.space, "structure_factor")
    return _factors(run, low, high, 1).point(run)


scattering_between = Observable(_scattering_between, differentiable=False)


def _factors(run: Trajectory, low: float, high: float, bins: int) -> ByFrame:
    from scipy.fft import next_fast_len

    require_range("structure_factor", low, high)
    space = run.space
    shape = [next_fast_len(max(2 * WIDTH, math.ceil(4 * high * side / TAU)), real=True) for side in space.size]
    if math.prod(shape) > MOST_CELLS:
        raise InputError(f"there are too many wave vectors up to |q| = {high:g} in {space}. Take a smaller |q|.")
    lengths = sum((TAU * k / side) ** 2 for k, side in zip(_orders(shape), space.size, strict=True)) ** 0.5
    used = (lengths > low) & (lengths <= high)
    index = torch.bucketize(lengths[used], torch.linspace(low, high, bins + 1, dtype=torch.float64)[1:-1])
    twice = (1.0 + (_orders(shape)[-1] > 0)).expand(used.shape)[used].double()  # half a transform stands for all
    windows = [_window(k / count) for k, count in zip(_orders(shape), shape, strict=True)]
    window = functools.reduce(torch.mul, windows)[used]
    arena = torch.zeros(1, len(index), dtype=torch.float64)
    if space.walled:
        filling = space.filling([max(count, round(FILLING ** (1 / len(shape)))) for count in shape])
        arena = _transform(filling[None], space, shape)[:, used] / window / len(filling)

    def in_bins(values: Tensor) -> Tensor:
        return torch.zeros(len(values), bins, dtype=torch.float64).index_add(1, index, values * twice)

    frames, counts = run.position.detach().cpu().double().flatten(0, 1), run.present.cpu().flatten(0, 1).sum(-1, True)
    total, together = torch.zeros(len(frames), bins, dtype=torch.float64), max(1, AT_ONCE // math.prod(shape))
    for part in (slice(first, first + together) for first in range(0, len(frames), together)):
        waves = _transform(frames[part], space, shape)[:, used] / window - counts[part] * arena
        total[part] = in_bins(waves.abs().square() / (1 - arena.abs().square()))
    ones = torch.ones(1, len(index), dtype=torch.float64)
    middles = low + (torch.arange(bins, dtype=torch.float64) + 0.5) * (high - low) / bins
    x = torch.where(in_bins(ones) > 0, in_bins(lengths[used][None]) / in_bins(ones), middles)[0]
    return ByFrame.of(run, x, total.numpy(), (counts * in_bins(ones)).numpy())


def _orders(shape: Sequence[int]) -> list[Tensor]:
    """The waves that fit along each axis, at each entry of a real transform. They broadcast against each other."""
    orders = [np.fft.fftfreq(count, 1 / count) for count in shape[:-1]] + [np.fft.rfftfreq(shape[-1], 1 / shape[-1])]
    return [torch.from_numpy(one.copy()) for one in np.meshgrid(*orders, indexing="ij", sparse=True)]


def _window(frequency: Tensor) -> Tensor:
    """The transform of the window, in cycles per cell."""
    root = (SHAPE**2 - (math.pi * WIDTH * frequency) ** 2).sqrt()
    return WIDTH * root.sinh() / root


def _transform(points: Tensor, space: Space, shape: Sequence[int]) -> Tensor:
    """For each frame of points (F, N, D), Σ exp(−iq·x) times the transform of the window."""
    known = ~points.isnan().any(-1)
    frame, points = known.nonzero()[:, 0], points[known]
    places, weights = [], []
    for axis, count in enumerate(shape):
        at = (points[:, axis] - space.corner[axis]) * (count / space.size[axis])
        cells = (at - WIDTH / 2).ceil() + torch.arange(WIDTH)[:, None]
        places.append(cells.long() % count * math.prod(shape[axis + 1 :]))
        weights.append(torch.special.i0(SHAPE * (1 - (2 * (cells - at) / WIDTH) ** 2).clamp(min=0).sqrt()))
    grid, start = torch.zeros(len(known) * math.prod(shape), dtype=torch.float64), frame * math.prod(shape)
    for picks in itertools.product(range(WIDTH), repeat=len(shape) - 1):  # the last axis is taken all at once
        place = start + sum(one[k] for one, k in zip(places, picks, strict=False))
        weight = math.prod(one[k] for one, k in zip(weights, picks, strict=False))
        grid.index_add_(0, (place + places[-1]).T.flatten(), (weight * weights[-1]).T.flatten())
    return torch.fft.rfftn(grid.view(len(known), *shape), dim=tuple(range(1, len(shape) + 1)))
