"""The picture of a sweep: states and observables over its first one or two keys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch

from torchswarm.observables.averages import UNKNOWN
from torchswarm.plots import state_diagram
from torchswarm.plots.axes import new_figure
from torchswarm.sweeps.points import label
from torchswarm.sweeps.table import Row, observable_names, swept_keys

MOST_SLICES, MOST_TICKS, COLUMNS = 8, 12, 3
NO_VALUE = "0.85"


def sweep_diagram(rows: Sequence[Row], shown: bool = False) -> Figure:
    """Further keys give a block of panels for each of their values. A key that only follows another is left out."""
    keys: list[str] = []
    for key in swept_keys(rows):
        if len(_distinct(rows, [*keys, key])) > len(_distinct(rows, keys)):
            keys.append(key)
    slices, names = _distinct(rows, keys[2:]), observable_names(rows)
    panels = len(names) + any(row.states for row in rows)
    columns, drawn = min(panels, COLUMNS), slices[:MOST_SLICES]
    height = (3.3 * -(-panels // columns) + 0.3) * len(drawn)
    figure = new_figure(4.4 * columns, height, shown, layout="constrained")
    if len(drawn) < len(slices):
        figure.suptitle(f"The first {len(drawn)} of {len(slices)} slices. The table has all.")
    for block, at in zip(figure.subfigures(len(drawn), squeeze=False)[:, 0], drawn, strict=True):
        block.suptitle(label(dict(zip(keys[2:], at, strict=True))), parse_math=False)
        _draw(block, [row for row in rows if _place(row, keys[2:]) == at], keys[:2], names, panels, columns)
    return figure


def _draw(block: SubFigure, rows: list[Row], keys: list[str], names: list[str], panels: int, columns: int) -> None:
    axes = [block.add_subplot(-(-panels // columns), columns, k + 1) for k in range(panels)]
    xs, ys = ([value for (value,) in _distinct(rows, [key])] for key in [*keys, "", ""][:2])
    cells = [(xs.index(x), ys.index(y)) for x, y in (_place(row, [*keys, "", ""][:2]) for row in rows)]
    if len(axes) > len(names):
        states = {(float(x), float(y)): row.states for (x, y), row in zip(cells, rows, strict=True)}
        _mark_grid(state_diagram(states, rows[0].order or ["ran"], axes.pop(0)), keys, xs, ys)
    for name, ax in zip(names, axes, strict=True):
        if len(keys) < 2:
            _draw_curve(ax, name, "".join(keys), xs, rows)
            continue
        means = np.full((len(ys), len(xs)), np.nan)
        for (x, y), row in zip(cells, rows, strict=True):
            means[y, x] = row.observables.get(name, UNKNOWN).mean
        block.colorbar(ax.imshow(means, origin="lower", aspect="auto"), ax=ax)
        _mark_grid(ax, keys, xs, ys).set(title=name, facecolor=NO_VALUE)
    handles = axes[0].get_legend_handles_labels()[0] if len(keys) < 2 else [Patch(color=NO_VALUE, label="no value")]
    block.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize=9)


def _draw_curve(ax: Axes, name: str, key: str, xs: list[Any], rows: list[Row]) -> None:
    """An observable against one key. The replicas' own means show what the pooled mean hides, such as two states."""
    numeric = all(isinstance(x, int | float) for x in xs)
    rows = sorted(rows, key=lambda row: xs.index(_place(row, [key])[0]))
    at = [x if numeric else xs.index(x) for (x,) in (_place(row, [key]) for row in rows)]
    dots = [
        (x, one.observables.get(name, UNKNOWN).mean) for x, row in zip(at, rows, strict=True) for one in row.replicas
    ]
    ax.plot(*zip(*dots, strict=True), ".", color="0.6", markersize=4, label="one replica")
    mean, error = np.array([row.observables.get(name, UNKNOWN) for row in rows]).T
    style: dict[str, Any] = {"fmt": "o-" if numeric else "o", "markersize": 3, "linewidth": 1, "capsize": 4}
    ax.errorbar(at, mean, np.nan_to_num(error), label="mean, with one standard error", **style)
    ax.set(ylabel=name, xscale="log" if numeric and at[-1] >= 30 * at[0] > 0 else "linear")
    ax.set_xlabel(key, parse_math=False)
    if not numeric:
        _mark_axis(ax.xaxis, key, xs)


def _mark_grid(ax: Axes, keys: list[str], xs: list[Any], ys: list[Any]) -> Axes:
    for axis, key, values in zip((ax.xaxis, ax.yaxis), [*keys, "", ""], (xs, ys), strict=False):
        _mark_axis(axis, key, values)
    return ax


def _mark_axis(axis: Any, key: str, values: list[Any]) -> None:
    texts = [f"{value:.3g}" if isinstance(value, float) else value for value in values]
    every = 1 + (len(values) - 1) // MOST_TICKS
    slant = {"rotation": 45, "ha": "right"} if axis.axis_name == "x" and len(str(texts[::every])) > 60 else {}
    axis.set_ticks(range(len(values))[::every], texts[::every], parse_math=False, fontsize=8, **slant)
    axis.set_label_text(key, parse_math=False)


def _place(row: Row, keys: Sequence[str]) -> tuple[Any, ...]:
    values = (row.values.get(key, "") for key in keys)
    return tuple(value if isinstance(value, int | float) else str(value) for value in values)


def _distinct(rows: Sequence[Row], keys: Sequence[str]) -> list[tuple[Any, ...]]:
    """Numbers in their order, and then texts."""
    return sorted({_place(row, keys) for row in rows}, key=lambda at: [(isinstance(one, str), one) for one in at])
