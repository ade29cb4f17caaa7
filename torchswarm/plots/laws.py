"""The picture of tabulated laws that a fit has learned."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchswarm.models.base.tables import by_replica, resampled
from torchswarm.plots.charts import charts

POINTS = 100
BAND = 1.96
"""In standard errors, which makes a band of 95%."""


def laws_figure(laws: Mapping[str, Any], shown: bool = False) -> Figure | None:
    """`laws` are those of a result. Each bearing gets a curve of its own."""
    return charts({name: functools.partial(draw_law, law) for name, law in laws.items()}, "distance", shown)


def draw_law(law: Any, ax: Axes) -> None:
    values, errors = (by_replica(torch.tensor(knots, dtype=torch.float64))[0].T for knots in (law.value, law.stderr))
    distance = torch.linspace(0, law.distance[-1], POINTS)
    for k, (value, error) in enumerate(zip(values, errors, strict=True)):
        color = "C0" if len(values) == 1 else colormaps["viridis"](0.9 * k / (len(values) - 1))
        label = "at any bearing" if len(values) == 1 else f"at {math.degrees(law.bearing[k]):.0f}°"
        curve, low, high = (resampled(value + side * BAND * error, POINTS) for side in (0, -1, 1))
        ax.plot(distance, curve, color=color, label=label)
        ax.plot(law.distance, value, ".", color=color)
        ax.fill_between(distance, low, high, color=color, alpha=0.2, linewidth=0, label="95% band" if k == 0 else None)
    ax.axhline(0, color="0.5", linewidth=0.6)
