"""The small histograms that stand beside the means in a report's tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

WIDTH, HEIGHT, BINS = 120, 22, 20
"""In pixels, and the most bins."""


class Spread(NamedTuple):
    """The `outline` of a histogram as the points of an SVG polygon, its ends, and perhaps the place of a `mark`."""

    outline: str
    low: str
    high: str
    mark: float | None


def spread_of(values: Tensor | np.ndarray, mark: float | None = None) -> Spread | str:
    """A dash if no value is known. The range reaches to the `mark`."""
    known = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values, float).ravel()
    known = known[np.isfinite(known)]
    if not len(known):
        return "–"
    ends = [known.min(), known.max(), *([] if mark is None else [mark])]
    low, high = min(ends), max(ends)
    margin = max(0.02 * (high - low), 5e-4 * abs(high)) or 1e-12  # a constant needs room, and rounding is no spread
    counts, edges = np.histogram(known, min(BINS, max(5, len(known) // 3)), (low - margin, high + margin))
    across = np.repeat(np.linspace(0, WIDTH, len(edges)), 2)
    heights = np.ceil(HEIGHT * counts / counts.max())  # so that a single value shows
    down = HEIGHT - np.concatenate([[0], np.repeat(heights, 2), [0]])
    outline = " ".join(f"{x:.0f},{y:.0f}" for x, y in zip(across, down, strict=True))
    place = None if mark is None else round(float(np.interp(mark, edges[[0, -1]], [0, WIDTH])), 1)
    return Spread(outline, f"{low:.4g}", f"{high:.4g}", place)
