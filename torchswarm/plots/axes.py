"""Where a plot goes if it is given no `ax`."""

from matplotlib.axes import Axes


def new_axes(width: float, height: float) -> Axes:
    """On a figure of pyplot's, so that a notebook or `plt.show()` shows it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()
