"""Where a wide search has looked, and how near it came."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchswarm.plots.charts import charts

MOST_PARAMETERS = 9
LEAST_MISFIT = 0.1


def search_figure(values: Tensor, misfits: Tensor, answer: Mapping[str, float]) -> Figure | None:
    """The `misfits` (M,) against each of the parameters' `values` (M, P). An infinite one is where the model failed."""
    if not len(values):
        return None
    panels = {
        f"misfit against {name}": functools.partial(_draw, column, misfits, answer[name])
        for name, column in zip(list(answer)[:MOST_PARAMETERS], values.T, strict=False)
    }
    return charts(panels)


def _draw(values: Tensor, misfits: Tensor, answer: float, ax: Axes) -> None:
    ran = misfits.isfinite()
    ax.plot(values[ran], misfits[ran].clamp(min=LEAST_MISFIT), ".", markersize=3, label="a point that was tried")
    if not ran.all():
        top = [0.97] * int((~ran).sum())
        ax.plot(values[~ran], top, "x", markersize=3, transform=ax.get_xaxis_transform(), label="the model failed")
    ax.axvline(answer, color="0.3", linewidth=0.8, label="result")
    ax.set_ylim(LEAST_MISFIT / 2, 5 * max([1.0, *misfits[ran].tolist()]))
    ax.set_yscale("log")
    if values.min() > 0:
        ax.set_xscale("log")
    else:
        linear = max(values.abs().max().item() / 100, 1e-12)
        ax.set_xscale("symlog", linthresh=10.0 ** math.ceil(math.log10(linear)))  # else ticks crowd round zero
    ax.minorticks_off()
