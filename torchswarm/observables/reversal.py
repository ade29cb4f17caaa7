"""Jitter that is large beside the motion, from the way in which each step undoes a part of the one before.

Independent errors of the variance σ² in each of D coordinates add 2Dσ² to the mean squared displacement at every lag.
Motion adds nothing at a lag of zero, and grows from there: as the lag if it is Brownian, and as its square and cube if
it is steady and turns. So a cubic through the first lags meets the axis at 2Dσ². A moving mean over w frames undoes an
error w steps later, and the same holds from the lag w on.

A path that bends within a frame or two also misses the cubic. That passes for no jitter here, since the miss must be a
good part of the steps, must end at one lag, and must come with steps whose lengths scatter as jitter makes them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchswarm.observables.steps import BLOCKS, FEWEST_STEPS, MEMORY, Steps, block_estimate

LAGS = (4, 6, 9, 14, 20)
"""The cubic goes through so many. More are more precise, for as long as the motion follows it."""
LEAST_SHARE = 0.1
"""Of the mean squared step. Less jitter is left to the lengths of the steps, which turning cannot mislead."""
ABRUPT = 0.2
"""The next lag may undo a step, or miss its own cubic, by this share of what is taken for jitter."""
STRETCH = 24
"""Rest is looked for in stretches of so many steps. Hardly any stretch of Brownian motion then looks like it."""
RARE, WHITE = 0.02, 0.6
"""Stretches look like rest by chance if they are rarer than the first, or their usual ratio is above the second."""


class Reversal(NamedTuple):
    """σ² and its error, after a moving mean over `window` frames."""

    variance: float
    stderr: float
    window: int


def find_reversal(steps: Steps, window: int | None = None) -> Reversal | None:
    """In the whole recording, or in its stretches of rest if they tell more. None if there is no such jitter."""
    found = [one for part in (steps, _at_rest(steps)) if (one := _reversal(part, window))]
    return min(found, key=lambda one: one.stderr / one.variance, default=None)


def _reversal(steps: Steps, window: int | None) -> Reversal | None:
    if steps.known() < FEWEST_STEPS:
        return None
    products, dimensions = _products(steps, max(LAGS[-1], (window or 1) + 4)), len(steps.step)
    misses = -np.diff(products, 2, axis=1) / dimensions  # column k: how far lag k lies below the line from the next two
    for width in [window] if window else range(1, MEMORY + 1):
        undone, error = _intercept(products / (2 * dimensions)) if width == 1 else block_estimate(misses[:, width])
        after, after_error = block_estimate(misses[:, width + 1])
        # Many widths are tried, so each must be clearer than one alone.
        clear = undone > (3 if window or width == 1 else 5) * error
        beyond = max(abs(after) - 2 * after_error, 0.0)
        later, later_error = block_estimate(-products[:, width + 1] / dimensions)  # a trap undoes a step bit by bit
        if clear and max(beyond, later - 2 * later_error) < ABRUPT * undone and _shows_in_lengths(steps, undone):
            return Reversal(width * undone, width * math.hypot(error, beyond), width)
    return None


def _products(steps: Steps, lags: int) -> np.ndarray:
    """(block, lag): the mean product of two steps that lie 0, 1, … frames apart."""
    step = np.pad(steps.step, ((0, 0), (0, lags)), constant_values=np.nan)
    (known,) = np.nonzero(np.isfinite(step[0]))
    firsts, columns = [block[0] for block in np.array_split(known, BLOCKS)], []
    for lag in range(lags):
        product = np.einsum("dk,dk->k", step[:, :-lags], step[:, lag : lag - lags])
        seen = np.isfinite(product)
        total, count = (np.add.reduceat(one, firsts) for one in (np.where(seen, product, 0.0), seen.astype(int)))
        columns.append(total / np.where(count > 0, count, np.nan))
    return np.stack(columns, 1)


def _intercept(products: np.ndarray) -> tuple[float, float]:
    """That of the cubic through the most lags at which it still agrees with those through fewer, and its error.

    How far the last lags moved it counts as an error too.
    """
    growth = 2 * products.cumsum(1) - products[:, :1]
    squares = growth.cumsum(1)
    intercepts: list[np.ndarray] = []
    for count in LAGS:
        weights = np.linalg.pinv(np.vander(np.arange(1.0, count + 1), 4))[-1]
        blocks = squares[:, :count] @ weights
        differences = [block_estimate(blocks - earlier) for earlier in intercepts]
        if not all(abs(difference) < 2 * error for difference, error in differences):
            break
        intercepts.append(blocks)
    value, error = block_estimate(intercepts[-1])
    moved = value - block_estimate(intercepts[-2])[0] if len(intercepts) > 1 else 0.0
    return value, math.hypot(error, moved)


def _shows_in_lengths(steps: Steps, undone: float) -> bool:
    """Whether jitter that adds 2·`undone` to the variance of each coordinate of a step suits the steps' lengths."""
    square, added = steps.mean_square(), 2 * len(steps.step) * undone
    scatter = 8 * undone * (square - min(added, square) / 2)
    return added > LEAST_SHARE * square and bool(np.nanvar(steps.squares()) > scatter / 2)


def _at_rest(steps: Steps) -> Steps:
    """The stretches whose positions scatter less than their steps do. Jitter alone makes them scatter half as much.

    That ratio of von Neumann's is independent of the size of the jitter, so the choice does not bias it.
    """
    dimensions, count = len(steps.step), steps.step.shape[1] // STRETCH
    stretches = steps.step[:, : count * STRETCH].reshape(dimensions, count, STRETCH)
    known = np.isfinite(stretches[0])
    filled, enough = np.nan_to_num(stretches), known.mean(1) > 0.9
    scatter, square = filled.cumsum(2).var(2).sum(0), np.square(filled).mean(2).sum(0)
    resting = enough & (scatter < square)
    if not resting.sum() > RARE * enough.sum() or np.median(scatter[resting] / square[resting]) > WHITE:
        return Steps(steps.step[:, :0])
    inner = stretches[:, resting]
    inner[:, :, [0, -1]] = np.nan  # the ratio does not show a movement that ends or begins there
    return Steps(inner.reshape(dimensions, -1))
