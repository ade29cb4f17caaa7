"""How far a tracker's positions lie from the true ones.

An error in one position lengthens one step and shortens the next. Turning does no such thing, however noisy it is,
so the estimate rests on the squared lengths q of the steps alone. Let V(k) = ⟨(q(t + k) − q(t))²⟩ / 2. Jitter of
the variance σ² in each coordinate, independent from frame to frame, gives

    3 V(1) − 3 V(2) + V(3)       = (8 ⟨q⟩ + 12 p) σ² − 2D σ⁴
    V(1) − 1.5 V(2) + 0.5 V(4)   = 4 p σ² + 2D σ⁴

in D dimensions, where p is the mean product of one step and the next. A speed that wanders adds to neither. The first
is the more precise, but it takes Brownian motion for jitter. The second does not, but is fooled by a speed that changes
smoothly. Both go blind where p vanishes, as it does once the jitter is as large as the step, or many animals rest.
`reversal` measures such jitter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchswarm.observables.reversal import Reversal, find_reversal
from torchswarm.observables.steps import BLOCKS, FEWEST_STEPS, MEMORY, MOST_STEPS, Steps, block_estimate, known_mean
from torchswarm.trajectory import Trajectory

MATTERS = 0.02
"""Rounding matters once its grid is this share of a step."""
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

    @staticmethod
    def of_variance(variance: float, error: float) -> Jitter:
        """It is 0 unless the variance stands clear of its error."""
        if not variance > 3 * error:
            return Jitter(0.0, math.sqrt(abs(error)))
        return Jitter(math.sqrt(variance), error / (2 * math.sqrt(variance)))


class Grid(NamedTuple):
    """Coordinates lie a whole number of pixels from the `origin`."""

    pixel: float
    origin: tuple[float, ...]


class Variogram(NamedTuple):
    """`values` (block, lag) holds V(0), V(1), … in each part of a recording, or NaN where that has too few steps.

    Changes of speed drown the jitter in fast steps. Where speeds vary, all means are therefore `weighted` toward slow
    stretches. `square` is ⟨q⟩, and `persistence` is p.
    """

    values: np.ndarray
    square: float
    persistence: float
    dimensions: int
    weighted: bool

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
            return known_mean(weights * values) / known_mean(weights)

        every = np.flatnonzero(known)
        values = [
            [mean((square[at + k] - square[at]) ** 2 / 2, at + k // 2) for k in range(lags + 1)]
            for at in np.array_split(every, BLOCKS)
        ]
        means = mean(square[every], every), mean(products[every], every)
        return Variogram(np.array(values), *means, len(steps.step), bool(varied))

    def white_variance(self) -> tuple[float, float]:
        """σ² and its error, by the two formulas at the top of this file."""
        _, one, two, three, four = self.values[:, :5].T
        slope = 8 * self.square + 12 * self.persistence
        precise, precise_error = _root(-2 * self.dimensions, slope, *block_estimate(3 * one - 3 * two + three))
        wary, wary_error = _root(
            2 * self.dimensions, 4 * self.persistence, *block_estimate(one - 1.5 * two + 0.5 * four)
        )
        if wary < 3 * wary_error or wary < precise - 3 * wary_error:
            return wary, wary_error
        return precise, precise_error

    def smoothed_variance(self, window: int) -> tuple[float, float]:
        """σ² after a moving mean, which undoes a step's error all at once, a window later."""
        below, at, above = self.values[:, window - 1 : window + 2].T
        return block_estimate(window * (at - (below + above) / 2) / (4 * self.persistence))

    def correlated_variance(self) -> tuple[float, float]:
        """σ² of jitter with any short memory, at a constant speed."""
        return block_estimate(self._excess()[:, : MEMORY + 1] @ np.arange(MEMORY + 1) / (4 * self.persistence))

    def is_correlated(self) -> bool:
        """Whether a long step is undone later than by the next one, as no wandering speed would do."""
        excess = self._excess()
        late, error = block_estimate(excess[:, 2 : MEMORY + 1].sum(1))
        variance = -known_mean(excess[:, 0])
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
    rounded = window is None and find_grid(run) is not None  # a moving mean would have left the grid
    found = _from_lengths(variogram, 1 if rounded else window)
    reversal = find_reversal(steps, 1 if rounded else window)
    if reversal is None or _stands(found, variogram, reversal):
        return found
    jitter = Jitter.of_variance(reversal.variance, reversal.stderr)
    return jitter._replace(correlated=reversal.window > 1, window=reversal.window)


def _stands(found: Jitter, variogram: Variogram, reversal: Reversal) -> bool:
    """Whether what was `found` from the lengths holds. Weights that favour slow steps can follow the jitter."""
    agrees = abs(found.size**2 - reversal.variance) < 3 * reversal.stderr
    return found.size > 0 and found.window == reversal.window and (agrees or not variogram.weighted)


def _from_lengths(variogram: Variogram, window: int | None) -> Jitter:
    correlated = window is None and variogram.is_correlated()
    window = variogram.window() if correlated else window or 1
    if window > 1:
        return Jitter.of_variance(*variogram.smoothed_variance(window))._replace(correlated=True, window=window)
    if correlated:
        return Jitter.of_variance(*variogram.correlated_variance())._replace(correlated=True)
    return Jitter.of_variance(*variogram.white_variance())


def find_grid(run: Trajectory) -> Grid | None:
    """The pixels that positions were rounded to, if they are coarse enough to matter."""
    points = run.position[run.present][:MOST_STEPS].detach().cpu().double().numpy()
    values = [np.unique(axis) for axis in points.T]
    gaps = np.concatenate([np.diff(axis) for axis in values])
    step = Steps.of(run).mean_length()
    gaps = gaps[gaps > 1e-4 * step]  # closer values differ by floating point alone
    if len(gaps) < FEWEST_STEPS // 4 or gaps.min() < MATTERS * step:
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
