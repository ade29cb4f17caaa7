"""Charts of a swarm's structure: its curves, and the maps of its neighbours."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchswarm.observables.curves import Curve
from torchswarm.observables.structure import STRUCTURES
from torchswarm.plots.charts import COLUMNS, MOST_REPLICAS
from torchswarm.plots.swarm import snapshot
from torchswarm.trajectory import Trajectory

IDEAL_GAS: dict[str, Callable[..., np.ndarray]] = {
    "number_fluctuations": np.asarray,
    "structure_factor": np.ones_like,
    "velocity_correlation": np.zeros_like,
}
COLORS = {"neighbor_density": "viridis", "neighbor_alignment": "viridis", "neighbor_drift": "coolwarm"}


def structure_figure(curves: Mapping[str, Curve], last: Trajectory | None = None) -> Figure:
    """A chart for each curve, after a picture of the `last` frame if that is given."""
    count = len(curves) + (last is not None)
    rows, columns = math.ceil(count / COLUMNS), min(count, COLUMNS)
    figure = Figure(figsize=(3.7 * columns, 3.3 * rows), layout="constrained")
    axes = (figure.add_subplot(rows, columns, k + 1) for k in range(count))
    if last is not None:
        snapshot(last, ax=next(axes), legend=False)
    for name, curve in curves.items():
        draw_structure(name, curve, next(axes))
    return figure


def draw_structure(name: str, curve: Curve, ax: Axes) -> None:
    """A map pools the replicas. Any other curve has a line for each of the first."""
    about = STRUCTURES[name]
    ax.set_title(name, fontsize=10)
    if curve.x.ndim == 2:
        _draw_map(name, curve, ax)
        return
    curve = curve.trimmed()
    for values in curve.value[:MOST_REPLICAS].numpy():
        shown = values > 0 if "y" in about.log else ~np.isnan(values)
        style = ".-" if name != "cluster_masses" else "."
        ax.plot(curve.x.numpy()[shown], values[shown], style, linewidth=0.9, markersize=3)
    ax.set(xlabel=about.x, ylabel=about.y)
    if (curve.value > 0).any():
        ax.set(**{f"{axis}scale": "log" for axis in about.log})
    if name in IDEAL_GAS:
        ax.plot(curve.x, IDEAL_GAS[name](curve.x), "--", color="0.4", linewidth=0.8, label="ideal gas")
        ax.legend(fontsize=8, frameon=False)


def _draw_map(name: str, curve: Curve, ax: Axes) -> None:
    """The particle is at the origin and heads to the right."""
    bins = math.isqrt(len(curve.x))
    ahead, aside = curve.x.view(bins, bins, 2).permute(2, 0, 1).numpy()
    value = (curve.total.sum(0) / curve.samples.sum(0)).view(bins, bins).numpy()
    largest = np.abs(np.nan_to_num(value)).max()
    limits = (-largest, largest) if name == "neighbor_drift" else (None, None)
    cells = ax.pcolormesh(ahead, aside, value, cmap=COLORS[name], vmin=limits[0], vmax=limits[1], rasterized=True)
    ax.figure.colorbar(cells, ax=ax, label=STRUCTURES[name].y)
    ax.plot(0, 0, ">", color="black", markeredgecolor="white")
    ax.set(xlabel="ahead", ylabel="to the left" if aside.min() <= 0 else "from the line of motion", aspect="equal")
