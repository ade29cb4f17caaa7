"""How turns respond to neighbours and to the wall, in a recording and in a fit's own runs."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchswarm.plots.charts import charts
from torchswarm.plots.realism import COLORS, RECORDED
from torchswarm.units import LENGTH, RATE, Units

Points = Mapping[float, tuple[float, float, float]]
"""At each radius: the recorded response, the simulated one, and the error of their difference."""


def responses_figure(responses: Mapping[str, Points], units: Units) -> Figure | None:
    return charts({title: functools.partial(_draw, points, units) for title, points in responses.items() if points})


def _draw(points: Points, units: Units, ax: Axes) -> None:
    radii = sorted(points)
    recorded, simulated, stderr = np.array([points[radius] for radius in radii]).T
    places = np.arange(len(radii))
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.errorbar(places, recorded, stderr, fmt="o", color=RECORDED, markersize=4, label="recording")
    ax.plot(places + 0.1, simulated, "s", color=COLORS[0], markersize=4, label="the fit's own runs")
    ax.set_xticks(places, [f"{radius:g}" for radius in radii])
    ax.set_xlim(-0.5, len(radii) - 0.4)
    ax.set_xlabel(units.label("within this distance", LENGTH), fontsize=9, parse_math=False)
    ax.set_ylabel(units.of(RATE), fontsize=9, parse_math=False)
