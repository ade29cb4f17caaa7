"""Where a plot goes if it is given no `ax`."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def new_figure(width: float, height: float, shown: bool, **options: Any) -> Figure:
    """A figure that is to be `shown` is pyplot's, so that a notebook or `plt.show()` finds it."""
    if not shown:
        return Figure(figsize=(width, height), **options)
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), **options)


def new_axes(width: float, height: float) -> Axes:
    """On a figure that is shown."""
    return new_figure(width, height, shown=True, layout="constrained").add_subplot()
