"""A figure of many small charts, and the charts that reports and results share."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchswarm.observables import Series
from torchswarm.plots.axes import new_figure

Panel = Callable[[Axes], object]

COLUMNS = 3
MOST_POINTS, MOST_REPLICAS = 400, 6
KEY_HEIGHT = 0.4
"""In inches."""


def charts(panels: Mapping[str, Panel], across: str = "", shown: bool = False) -> Figure | None:
    """A small chart under each title, with `across` on the x axis. The layout is fixed, which draws twice as fast.

    Whatever has a label in any chart is in one key above them all. A figure that is `shown` is pyplot's.
    """
    if not panels:
        return None
    rows = math.ceil(len(panels) / COLUMNS)
    height = 2.5 * rows + KEY_HEIGHT
    figure = new_figure(10, height, shown)
    margins = {"top": 1 - (0.3 + KEY_HEIGHT) / height, "bottom": 0.45 / height}
    figure.subplots_adjust(left=0.07, right=0.99, wspace=0.27, hspace=0.55, **margins)
    key: dict[str, Artist] = {}
    for k, (title, draw) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(rows, COLUMNS, k)
        ax.set_xlabel(across, fontsize=9)
        draw(ax)
        ax.set_title(title, fontsize=10, parse_math=False, y=1)
        for axis in (ax.xaxis, ax.yaxis):
            if isinstance(locator := axis.get_major_locator(), MaxNLocator):
                locator.set_params(nbins=4)
        ax.tick_params(labelsize=8)
        handles, labels = ax.get_legend_handles_labels()
        key |= dict(zip(labels, handles, strict=True))
    if key:
        figure.legend(list(key.values()), list(key), loc="upper left", ncols=len(key), fontsize=9, frameon=False)
    return figure


def courses(series: Mapping[str, Series], first: float, last: float, shown: bool = False) -> Figure | None:
    """Each observable from the time `first` to the time `last`, with a line for each of the first replicas."""
    panels = {
        name: functools.partial(_course, first, last, one) for name, one in series.items() if one.value.shape[1] > 1
    }
    return charts(panels, "time", shown)


def _course(first: float, last: float, series: Series, ax: Axes) -> None:
    lines, every = series.filled()[:MOST_REPLICAS].detach().cpu().numpy(), 1 + series.value.shape[1] // MOST_POINTS
    time = np.linspace(first, last, lines.shape[1])
    for replica, values in enumerate(lines):
        ax.plot(time[::every], values[::every], linewidth=0.8, label=f"replica {replica}")
