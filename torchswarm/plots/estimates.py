"""The picture of a fit's result: its parameters, and how far each statistic is missed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchswarm.errors import printable
from torchswarm.plots.axes import new_figure


def estimates_figure(title: str, parameters: Mapping[str, Any], misfits: Mapping[str, Mapping[str, float]]) -> Figure:
    """`parameters` are those of a result. `misfits` holds, for each test, each statistic's misfit in errors."""
    statistics = sum(map(len, misfits.values()))
    height = 1.2 + max(0.75 * len(parameters), 0.17 * statistics)
    figure = new_figure(11 if misfits else 6, height, shown=True, layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True)
    sides = figure.subfigures(1, 1 + bool(misfits), squeeze=False)[0]
    for ax, (name, one) in zip(
        sides[0].subplots(len(parameters), squeeze=False)[:, 0], parameters.items(), strict=True
    ):
        ax.plot(one.start, 0, "x", color="0.5", label="start")
        ax.errorbar(one.value, 0, xerr=one.stderr * one.determined, fmt="o", capsize=4, label="fitted, with one error")
        ax.set_yticks([0], [name if one.determined else f"{name}\n(not determined)"], parse_math=False)
    sides[0].legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    if misfits:
        _draw_misfits(misfits, sides[1].add_subplot())
        sides[1].legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _draw_misfits(misfits: Mapping[str, Mapping[str, float]], ax: Axes) -> None:
    names: list[str] = []
    for test, sigmas in misfits.items():
        ax.plot(list(sigmas.values()), range(len(names), len(names) + len(sigmas)), "o", markersize=4, label=test)
        names += map(printable, sigmas)
    ax.axvspan(-2, 2, color="0.9", zorder=0, label="within two errors")
    ax.set_yticks(range(len(names)), names, fontsize=8, parse_math=False)
    ax.set(xlabel="simulated less observed, in errors", ylim=(len(names) - 0.4, -0.6))
