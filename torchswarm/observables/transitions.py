"""Find a transition, and tell its kind from the fluctuations of an order parameter."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm.devices import on_host
from torchswarm.errors import InputError, require_count
from torchswarm.observables.averages import UNKNOWN, Estimate
from torchswarm.observables.base import Series
from torchswarm.observables.curves import histogram


def susceptibility(order: Series, particles: int) -> Tensor:
    """(B,): χ = N (⟨φ²⟩ − ⟨φ⟩²), with means over time. It peaks at a transition."""
    return particles * Series((order.value - order.mean()[:, None]).square(), order.weight).mean()


def binder_cumulant(order: Series) -> Tensor:
    """(B,): 1 − ⟨φ⁴⟩ / 3⟨φ²⟩². For a polarization in 2D it is 2/3 in order and 1/3 in disorder.

    It dips below zero at a discontinuous transition, where the swarm flips between the two.
    """
    second, fourth = (Series(order.value**power, order.weight).mean() for power in (2, 4))
    return 1 - fourth / (3 * second.square())


@on_host
def most_probable(series: Series, low: float = -1.0, high: float = 1.0) -> Tensor:
    """(B,): the peak of the distribution in time, after smoothing over a hundredth of the range."""
    from scipy.ndimage import gaussian_filter1d

    half = (high - low) / 800
    density = histogram(series, torch.linspace(low - half, high + half, 402, dtype=torch.float64))
    smooth = torch.from_numpy(gaussian_filter1d(density.total.numpy(), 4, mode="constant"))
    return torch.where(smooth.amax(1) > 0, density.x[smooth.argmax(1)], torch.nan)


def bisect(beyond: Callable[[float], bool], low: float, high: float, rounds: int) -> Estimate:
    """The value between `low` and `high` at which `beyond` turns true, by halving the interval `rounds` times.

    The error is half of what is left of the interval, and does not count the noise in `beyond`. An end is
    tried only if all else fell on one side. The result is NaN if the transition lies outside.
    """
    require_count("rounds", rounds)
    if not low < high:
        raise InputError(f"a bisection needs low < high, not {low} and {high}.")
    left, right = low, high
    for _ in range(rounds):
        middle = (left + right) / 2
        left, right = (left, middle) if beyond(middle) else (middle, right)
    if (left == low and beyond(low)) or (right == high and not beyond(high)):
        return UNKNOWN
    return Estimate((left + right) / 2, (right - left) / 2)


def boundary(values: Sequence[float], beyond: Sequence[Sequence[bool]]) -> Estimate:
    """The transition in a scan over rising `values`, given whether each repeat (a row) is `beyond` it at each.

    A repeat's transition is the middle of the gap that sorts its runs best. The error adds the repeats' standard
    error and that of a point anywhere in the gap. The result is NaN if a repeat never changes.
    """
    x, past = np.asarray(values, dtype=float), np.asarray(beyond, dtype=bool)
    wrong = np.stack([past[:, :k].sum(1) + (~past[:, k:]).sum(1) for k in range(len(x) + 1)], 1)
    best = wrong == wrong.min(1, keepdims=True)
    if not best[:, 1:-1].any(1).all():
        return UNKNOWN
    share = best[:, 1:-1] / best[:, 1:-1].sum(1, keepdims=True)
    places, gap = share @ ((x[1:] + x[:-1]) / 2), (share @ np.diff(x)).mean()
    scatter = places.std(ddof=1) / math.sqrt(len(places)) if len(places) > 1 else 0.0
    return Estimate(float(places.mean()), math.hypot(scatter, gap / math.sqrt(12)))


class Extrapolation(NamedTuple):
    """limit + amplitude · exp(−x / scale). Call it for its values."""

    limit: Estimate
    amplitude: float
    scale: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.limit.mean + self.amplitude * np.exp(-np.asarray(x) / self.scale)


def extrapolate(x: Sequence[float], estimates: Sequence[Estimate]) -> Extrapolation:
    """Fit an exponential approach to a limit, as of a transition point with size or with inverse density.

    Points that are NaN are left out, and fewer than three give NaN. The scale is held within a factor of 30 of
    the largest x, so points that do not level off give a limit with a large error.
    """
    from scipy.optimize import OptimizeWarning, curve_fit

    points = np.array([(place, *estimate) for place, estimate in zip(x, estimates, strict=True)], dtype=float)
    at, value, error = points[np.isfinite(points).all(1)].T
    if len(set(at)) < 3:
        return Extrapolation(UNKNOWN, math.nan, math.nan)
    if not (error > 0).all():
        raise InputError("each point of an extrapolation needs an error above zero.")

    def law(x: np.ndarray, limit: float, amplitude: float, scale: float) -> np.ndarray:
        return Extrapolation(Estimate(limit, 0), amplitude, scale)(x)

    guess = value[at.argmax()], value[at.argmin()] - value[at.argmax()], at.max() / 3
    bounds = (-np.inf, -np.inf, at.max() / 30), (np.inf, np.inf, at.max() * 30)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)  # it shows as an infinite error
        best, covariance = curve_fit(law, at, value, guess, error, absolute_sigma=True, bounds=bounds, max_nfev=10_000)
    misfit = (((law(at, *best) - value) / error) ** 2).sum() / max(1, len(at) - 3)
    return Extrapolation(Estimate(float(best[0]), math.sqrt(covariance[0, 0] * max(1.0, misfit))), *best[1:].tolist())


def evaporation_rate(share: Series, time: Tensor, particles: int, high: float = 0.9, low: float = 0.3) -> Tensor:
    """(B,): λ in n = N − λt, from the largest cluster's `share` n/N (Grégoire, Chaté and Tu 2003, Sec. 7.5).

    The line is fitted from when the share first falls below `high`, which skips the flock's swelling after a
    quench, until it first falls below `low`. It is NaN if that leaves fewer than three frames.
    """
    value = share.filled().cpu().double()
    used = ((value < high).cumsum(1) > 0) & ((value < low).cumsum(1) == 0) & ~value.isnan()
    since = (time - (time * used).sum(1, keepdim=True) / used.sum(1, keepdim=True)) * used
    slope = (since * value.nan_to_num()).sum(1) / since.square().sum(1)
    return torch.where(used.sum(1) >= 3, -particles * slope, torch.nan)
