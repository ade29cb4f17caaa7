"""How far a tracker's positions lie from the true ones.

An error in one position lengthens one step and shortens the next. Turning does no such thing, however noisy it is,
so the estimate rests on the squared lengths q of the steps alone. Let V(k) = ⟨(q(t + k) − q(t))²⟩ / 2. Jitter of
the variance σ² in each coordinate, independent from frame to frame, gives

    3 V(1) − 3 V(2) + V(3)       = (8 ⟨q⟩ + 12 p) σ² − 2D σ⁴
    V(1) − 1.5 V(2) + 0.5 V(4)   = 4 p σ² + 2D σ⁴

in D dimensions, where p is the mean product of one step and the next. A speed that wanders adds to neither. The first
is the more precise, but it takes Brownian motion for jitter. The second does not, but is fooled by a speed that changes
smoothly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from torchswarm.ops import Vector, parts_of
from torchswarm.trajectory import Trajectory

BLOCKS = 32
"""Errors come from the scatter among so many parts of the recording."""
MEMORY = 10
"""The most frames over which jitter is found to be correlated."""
FEWEST_STEPS, MOST_STEPS = 100, 1_000_000
SPOILING = 0.05
"""Jitter spoils one-frame values once it makes up this share of the variance of the turns."""


class Jitter(NamedTuple):
    """`size` is the standard deviation in each coordinate, rounding included. It is 0 if none can be seen.

    If it is `correlated` in time, `window` is the width of the moving mean that explains that, or 1 if none does.
    """

    size: float
    stderr: float
    correlated: bool = False
    window: int = 1


class Grid(NamedTuple):
    """Coordinates lie a whole number of pixels from the `origin`."""

    pixel: float
    origin: tuple[float, ...]


class Steps(NamedTuple):
    """The steps of all individuals end to end, as (D, step). NaN parts one individual from the next."""

    step: np.ndarray

    @staticmethod
    def of(run: Trajectory, frames: int = 1) -> Steps:
        """Over so many `frames` each. The few that are far too long, as at a swap of identities, are left out."""
        columns = max(1, MOST_STEPS // (run.frames * run.replicas + 1))
        coarse = run.cut(0, MOST_STEPS, frames)
        step = coarse.displacement[:, :, :: -(-run.particles // columns)].detach().cpu().double().numpy()
        step = np.pad(step.transpose(3, 0, 2, 1), [(0, 0)] * 3 + [(0, 2 * MEMORY)], constant_values=np.nan)
        steps = Steps(step.reshape(run.dimensions, -1))
        lengths = np.sqrt(steps.squares())
        if np.isfinite(lengths).any():
            middle, fast = np.quantile(lengths[np.isfinite(lengths)], [0.5, 0.95])
            steps.step[:, lengths > 1.01 * fast + 3 * (fast - middle)] = np.nan
        return steps

    def known(self) -> int:
        return int(np.isfinite(self.step[0]).sum())

    def squares(self) -> np.ndarray:
        return np.square(self.step).sum(0)

    def products(self) -> np.ndarray:
        """Those of each step and the next."""
        return (self.step[:, :-1] * self.step[:, 1:]).sum(0)

    def mean_length(self) -> float:
        return _mean(np.sqrt(self.squares()))

    def mean_square(self) -> float:
        return _mean(self.squares())

    def turns(self) -> np.ndarray:
        """(1 or 3, step): the turn from each step to the next."""
        steps = torch.from_numpy(self.step / (self.mean_length() or 1.0))
        turn = Vector(*steps[:, :-1]).angle_to(Vector(*steps[:, 1:]))
        return np.where(np.isnan(self.products()), np.nan, torch.stack(parts_of(turn)).numpy())

    def turn_variance(self) -> float:
        """About each axis across the heading."""
        return _mean(np.square(self.turns()).sum(0)) / (len(self.step) - 1)


class Variogram(NamedTuple):
    """`values` (block, lag) holds V(0), V(1), … in each part of a recording, or NaN where that has too few steps.

    Changes of speed drown the jitter in fast steps. Where speeds vary, all means therefore weigh slow stretches more.
    `square` is ⟨q⟩, and `persistence` is p.
    """

    values: np.ndarray
    square: float
    persistence: float
    dimensions: int

    @staticmethod
    def of(steps: Steps, lags: int = 2 * MEMORY) -> Variogram:
        square, products = (
            np.pad(one, (0, lags), constant_values=np.nan) for one in (steps.squares(), steps.products())
        )
        known = np.isfinite(square)
        around = np.ones(MEMORY + 1)
        local = np.convolve(np.nan_to_num(square), around, "same") / np.convolve(known, around, "same").clip(min=1)
        varied = local[known].std() > local[known].mean() / 2  # else the weights would follow the jitter itself
        weight = (local + steps.mean_square() / 4) ** -2 if varied else np.ones_like(local)

        def mean(values: np.ndarray, at: np.ndarray) -> float:
            weights = np.where(np.isfinite(values), weight[at], np.nan)
            return _mean(weights * values) / _mean(weights)

        every = np.flatnonzero(known)
        values = [
            [mean((square[at + k] - square[at]) ** 2 / 2, at + k // 2) for k in range(lags + 1)]
            for at in np.array_split(every, BLOCKS)
        ]
        return Variogram(np.array(values), mean(square[every], every), mean(products[every], every), len(steps.step))

    def white_variance(self) -> tuple[float, float]:
        """σ² and its error, by the two formulas at the top of this file."""
        _, one, two, three, four = self.values[:, :5].T
        slope = 8 * self.square + 12 * self.persistence
        precise, precise_error = _root(-2 * self.dimensions, slope, *_estimate(3 * one - 3 * two + three))
        wary, wary_error = _root(2 * self.dimensions, 4 * self.persistence, *_estimate(one - 1.5 * two + 0.5 * four))
        if wary < 3 * wary_error or wary < precise - 3 * wary_error:
            return wary, wary_error
        return precise, precise_error

    def smoothed_variance(self, window: int) -> tuple[float, float]:
        """σ² after a moving mean, which undoes a step's error all at once, a window later."""
        below, at, above = self.values[:, window - 1 : window + 2].T
        return _estimate(window * (at - (below + above) / 2) / (4 * self.persistence))

    def correlated_variance(self) -> tuple[float, float]:
        """σ² of jitter with any short memory, at a constant speed."""
        return _estimate(self._excess()[:, : MEMORY + 1] @ np.arange(MEMORY + 1) / (4 * self.persistence))

    def is_correlated(self) -> bool:
        """Whether a long step is undone later than by the next one, as no wandering speed would do."""
        excess = self._excess()
        late, error = _estimate(excess[:, 2 : MEMORY + 1].sum(1))
        variance = -_mean(excess[:, 0])
        if not (late > 5 * error and late > 0.1 * variance):
            return False
        return bool(np.nanmean(excess[:, MEMORY + 1 :], 0).std() < 0.1 * variance)  # else the speed oscillates

    def window(self) -> int:
        """The width of the moving mean that explains correlated jitter, or 1 if none does."""
        excess = np.nanmean(self._excess(), 0)
        lag = int(excess[1 : MEMORY + 1].argmax()) + 1
        return lag if excess[lag] > 0.3 * -excess[0] else 1

    def _excess(self) -> np.ndarray:
        """V less the variance of q, which it reaches once jitter is forgotten."""
        return self.values - self.values[:, MEMORY + 1 :].mean(1, keepdims=True)


def measure_jitter(run: Trajectory, window: int | None = None) -> Jitter:
    """The jitter of a recording. Give the `window` if you know that a moving mean of that width smoothed it.

    Its error is NaN if the recording is too short to tell.
    """
    steps = Steps.of(run)
    if steps.known() < FEWEST_STEPS or not steps.mean_square() > 0:
        return Jitter(0.0, math.nan)
    variogram = Variogram.of(steps, max(2 * MEMORY, (window or 1) + 1))
    correlated = window is None and find_grid(run) is None and variogram.is_correlated()
    window = variogram.window() if correlated else window or 1
    if window > 1:
        return _jitter(*variogram.smoothed_variance(window))._replace(correlated=True, window=window)
    if correlated:
        return _jitter(*variogram.correlated_variance())._replace(correlated=True)
    return _jitter(*variogram.white_variance())


def find_grid(run: Trajectory) -> Grid | None:
    """The pixels that positions were rounded to, if they are coarse enough to matter."""
    points = run.position[run.present][:MOST_STEPS].detach().cpu().double().numpy()
    values = [np.unique(axis) for axis in points.T]
    gaps = np.concatenate([np.diff(axis) for axis in values])
    step = Steps.of(run).mean_length()
    gaps = gaps[gaps > 1e-4 * step]  # closer values differ by floating point alone
    if len(gaps) < FEWEST_STEPS // 4 or gaps.min() < 0.02 * step:
        return None
    rough = gaps[gaps < 1.5 * gaps.min()].mean()
    indices = [np.r_[0, np.round(np.diff(axis) / rough).cumsum()] for axis in values]
    pixel = sum(np.ptp(axis) for axis in values) / sum(index[-1] for index in indices)
    origins = [axis - pixel * index for axis, index in zip(values, indices, strict=True)]
    if max(np.ptp(origin) for origin in origins) > 0.2 * pixel:
        return None
    return Grid(float(pixel), tuple(float(origin.mean()) for origin in origins))


def spoiled_share(run: Trajectory, jitter: Jitter, frames: int = 1) -> float:
    """The share of the turns' variance that is jitter, where headings are those of steps over so many `frames`."""
    steps = Steps.of(run, frames)
    turning = steps.turn_variance()
    if not turning > 0:
        return 0.0
    within_window = min(1.0, frames / jitter.window)
    return min(
        1.0, 6 * within_window * jitter.size**2 / true_step(steps.mean_length(), jitter, run.dimensions) ** 2 / turning
    )


def true_step(step: float, jitter: Jitter, dimensions: int = 2) -> float:
    """The length of a step whose mean length is seen as `step`: Rice's distribution or its like, to second order."""
    variance = jitter.size**2 / jitter.window
    if dimensions == 3:
        return (step + math.sqrt(max(step**2 - 8 * variance, 0.0))) / 2
    reduced = max(step**2 - 2 * variance, 0.1 * step**2)
    return math.sqrt((reduced + math.sqrt(max(reduced**2 - 8 * variance**2, 0.0))) / 2) if variance else step


def _root(curvature: float, slope: float, value: float, error: float) -> tuple[float, float]:
    """The s that solves slope·s + curvature·s² = value, and its error."""
    if value <= 0:
        return 0.0, error / max(abs(slope), math.sqrt(abs(curvature) * error), 1e-300)
    steepness = math.sqrt(max(slope**2 + 4 * curvature * value, 0.01 * slope**2, 1e-300))
    return (steepness - slope) / (2 * curvature), error / steepness


def _jitter(variance: float, error: float) -> Jitter:
    if not variance > 3 * error:
        return Jitter(0.0, math.sqrt(abs(error)))
    return Jitter(math.sqrt(variance), error / (2 * math.sqrt(variance)))


def _estimate(blocks: np.ndarray) -> tuple[float, float]:
    blocks = blocks[np.isfinite(blocks)]
    if len(blocks) < BLOCKS // 4:
        return 0.0, math.nan
    return float(blocks.mean()), float(blocks.std(ddof=1) / math.sqrt(len(blocks)))


def _mean(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan
