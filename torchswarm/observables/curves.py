"""Curves: functions of a lag, a distance or a size. A single point of some is also a `Series`, for fits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm.devices import on_host
from torchswarm.errors import InputError, require_count
from torchswarm.observables.base import Observable, Series, particle_mean, ratio, split_missing
from torchswarm.space import Open, Space
from torchswarm.trajectory import Trajectory


class Curve(NamedTuple):
    """At each of `x` (K,), the mean `total / samples` (B, K). Sums are kept so that pieces of a run add up.

    `reach` is the most frames by which any of its terms looks ahead.
    """

    x: Tensor
    total: Tensor
    samples: Tensor
    reach: int = 0

    @property
    def value(self) -> Tensor:
        """(B, K), with NaN where there was nothing to measure."""
        return torch.where(self.samples > 0, ratio(self.total, self.samples), torch.nan)

    def trimmed(self) -> Curve:
        """Without the zeros at its end, of which a distribution can have many."""
        kept = int(((self.total != 0).any(0).flip(0).cumsum(0) > 0).sum())
        kept = len(self.x) if self.x.ndim == 2 else max(1, kept)
        return Curve(self.x[:kept], self.total[:, :kept], self.samples[:, :kept], self.reach)

    def exponent(self, low: float, high: float) -> Tensor:
        """(B,): the slope of log value against log x between two x, with each decade weighing alike."""
        used = (self.x >= low) & (self.x <= high) & (self.x > 0)
        x, y = self.x[used].log(), self.value[:, used].log()
        if len(x) < 2:
            return torch.full((len(y),), math.nan, dtype=y.dtype)
        weight = torch.gradient(x)[0]
        x = x - (weight * x).sum() / weight.sum()
        return (weight * x * y).sum(-1) / (weight * x * x).sum()


class ByFrame(NamedTuple):
    """The sums of a `Curve` before its frames are added up: (B, T, K)."""

    x: Tensor
    total: Tensor
    samples: Tensor

    @staticmethod
    def of(run: Trajectory, x: Tensor, total: np.ndarray, samples: np.ndarray) -> ByFrame:
        shape = run.replicas, total.size // (run.replicas * len(x)), len(x)
        return ByFrame(x, torch.from_numpy(total.reshape(shape)), torch.from_numpy(samples.reshape(shape)))

    def curve(self, run: Trajectory) -> Curve:
        return Curve(self.x, self.total.sum(1), self.samples.sum(1), run.frames - self.total.shape[1])

    def point(self, run: Trajectory) -> Series:
        """The first point, frame by frame."""
        total, samples = self.total[..., 0], self.samples[..., 0]
        return Series(ratio(total, samples).to(run.position), samples.to(run.position))


def ball_volume(radius: Any, dimensions: int) -> Any:
    return math.pi * (dimensions + 1) / 3 * radius**dimensions


def require_range(name: str, low: float, high: float) -> None:
    if not 0 <= low < high < math.inf:
        wanted = f"0 ≤ low < high, not {low} and {high}" if low else f"a scale above zero, not {high}"
        raise InputError(f"{name} needs {wanted}.")


def require_bounds(space: Space, name: str) -> None:
    if isinstance(space, Open):
        raise InputError(f"{name} needs a box or an arena, and the space is open. Give the space, or leave it out.")


@on_host
def binned(x: Tensor, y: Tensor, known: Tensor, edges: Sequence[float] | Tensor) -> Curve:
    """The mean of `y` in bins of `x`, all (B, ...). The last bin includes its upper edge."""
    edges = torch.as_tensor(edges, dtype=torch.float64)
    if edges.ndim != 1 or len(edges) < 2 or not (edges.diff() > 0).all():
        raise InputError(f"bins need two or more edges that rise, not {edges.tolist()}.")
    x, y, known = (tensor.detach().cpu().flatten(1) for tensor in (x, y, known))
    x, y = x.double(), y.double()
    known = known & (x >= edges[0]) & (x <= edges[-1])
    index, empty = torch.bucketize(x, edges[1:-1], right=True), x.new_zeros(len(x), len(edges) - 1)
    total, samples = (empty.scatter_add(1, index, torch.where(known, one, 0.0)) for one in (y, torch.ones_like(y)))
    return Curve((edges[1:] + edges[:-1]) / 2, total, samples)


@on_host
def histogram(series: Series, edges: Sequence[float] | Tensor) -> Curve:
    """The probability density of an observable's values in time."""
    known = series.weight > 0
    bins = binned(series.value, series.value, known, edges)
    frames = known.sum(1, keepdim=True).cpu().double().expand_as(bins.samples)
    return Curve(bins.x, bins.samples / torch.as_tensor(edges, dtype=torch.float64).diff(), frames)


def _msd(run: Trajectory, lag: int) -> Series:
    """⟨|x(t + lag frames) − x(t)|²⟩, the mean squared displacement."""
    require_count("lag", lag)
    path = run.unwrapped()
    step, known = split_missing(run.later(path, lag) - path[:, :-lag])
    return particle_mean(step.dot(step), known)


def _pair_distribution(run: Trajectory, low: float, high: float) -> Series:
    """g(r) for low < r ≤ high: 1 in an ideal gas, less near walls. In open space, for a volume of 1."""
    if not 0 <= low < high < math.inf:
        raise InputError(f"a bin of the pair distribution needs 0 ≤ low < high, not {low} and {high}.")
    space = run.space
    space.check_radius(high)
    pairs = run.pairs_within(high) - (run.pairs_within(low) if low else 0)
    volume = 1.0 if isinstance(space, Open) else space.volume()
    shell = ball_volume(high, run.dimensions) - ball_volume(low, run.dimensions)
    count = run.present.sum(-1).to(run.position.dtype)
    possible = count * (count - 1)
    share = ratio(pairs.to(count), possible)
    return Series(share * volume / shell, possible)


msd = Observable(_msd, differentiable=True)
"""`msd(run, lag)` is the mean squared displacement over so many frames, from each frame on."""
pair_distribution = Observable(_pair_distribution, differentiable=False)
"""`pair_distribution(run, low, high)` is g(r) between two distances, in each frame."""
