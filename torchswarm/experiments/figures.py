"""Figures that remember what they show, so that each is written with its data."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchswarm.errors import dispensable
from torchswarm.observables import Estimate, from_center
from torchswarm.plots import snapshot, state_diagram
from torchswarm.space import Open
from torchswarm.store.writing import write_table
from torchswarm.trajectory import Trajectory

THEORY: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
LINE: dict[str, Any] = {"linewidth": 1.3}
POINTS: dict[str, Any] = {"marker": "o", "markersize": 4, "linewidth": 1, "capsize": 2}
CLOUD: dict[str, Any] = {"s": 14, "linewidths": 0}
COLUMNS = ("panel", "series", "x", "y", "error", "value")
"""`value` is what a colour shows: a heading, or the number of runs in a state."""


class Panel:
    def __init__(self, ax: Axes) -> None:
        self.ax, self.log = ax, ""
        self.rows: list[tuple[Any, ...]] = []

    def label(self, x: str, y: str, title: str = "", log: str = "", **settings: Any) -> Panel:
        """`log` names the logarithmic axes, as in "xy"."""
        self.ax.set(xlabel=x, ylabel=y, **settings)
        self.ax.set_title(title, fontsize=10)
        self.log = log
        return self

    def line(self, x: Any, y: Any, name: str = "", **style: Any) -> None:
        x, y = self._record(name, x, y)
        self.ax.plot(x, y, label=name, **LINE | style)

    def points(self, x: Iterable[float], y: Iterable[Estimate | float], name: str = "", **style: Any) -> None:
        pairs = np.array([one if isinstance(one, Estimate) else (one, math.nan) for one in y]).reshape(-1, 2)
        at, value = self._record(name, list(x), *pairs.T)
        errors = np.nan_to_num(pairs[:, 1], posinf=0)
        self.ax.errorbar(at, value, errors if errors.any() else None, label=name, **POINTS | style)

    def cloud(self, x: Any, y: Any, name: str = "", value: Any = None, **style: Any) -> Any:
        x, y = self._record(name, x, y, value=value)
        return self.ax.scatter(x, y, c=value, label=name, **CLOUD | style)

    def mark(self, x: float, name: str = "paper") -> None:
        """A vertical line."""
        self.ax.axvline(x, label=name, color="0.5", linestyle=":", linewidth=1)

    def swarm(self, run: Trajectory, title: str, close_up: bool = False) -> None:
        """The last frame. A `close_up` shows it about its centre of mass, without the box."""
        if close_up:
            run = dataclasses.replace(run, position=from_center(run), space=Open())
        assert run.heading is not None
        x, y = run.position[0, -1].T
        self._record(title, x, y, value=run.heading[0, -1])
        snapshot(run, ax=self.ax, legend=False).set_title(title, fontsize=10)

    def diagram(self, states: Mapping[tuple[float, float], Sequence[str]], order: Sequence[str]) -> None:
        for (x, y), found in states.items():
            self.rows += [(state, x, y, "", count) for state, count in Counter(found).items()]
        state_diagram(states, order, self.ax)

    def finish(self) -> None:
        for axis, column in (("x", 1), ("y", 2)):
            if axis in self.log and any(row[column] > 0 for row in self.rows):
                self.ax.set(**{f"{axis}scale": "log"})
        if self.ax.get_legend() is None and self.ax.get_legend_handles_labels()[0]:
            self.ax.legend(fontsize=7, framealpha=0.6)

    def _record(self, name: str, x: Any, y: Any, error: Any = None, value: Any = None) -> tuple[Any, Any]:
        """Keep the points, and return them without those that a logarithmic axis cannot show."""
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        more = (np.full(len(x), np.nan) if one is None else np.asarray(one, dtype=float) for one in (error, value))
        self.rows += [(name, *numbers) for numbers in zip(x, y, *more, strict=True)]
        return np.where((x <= 0) & ("x" in self.log), np.nan, x), np.where((y <= 0) & ("y" in self.log), np.nan, y)


class Sheet:
    def __init__(self, panels: int, columns: int, size: tuple[float, float]) -> None:
        columns = min(columns, panels)
        rows = -(-panels // columns)
        self.figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        self.panels = [Panel(self.figure.add_subplot(rows, columns, k + 1)) for k in range(panels)]

    def finish(self) -> None:
        for panel in self.panels:
            panel.finish()

    def write(self, stem: Path) -> None:
        """The picture as PNG and its data as CSV. Panels are numbered from 1, row by row."""
        rows = [(k, *row) for k, panel in enumerate(self.panels, 1) for row in panel.rows]
        write_table(stem.with_suffix(".csv"), [COLUMNS, *rows])
        with dispensable(f"The figure {stem.name}"):
            self.figure.savefig(stem.with_suffix(".png"), dpi=100, bbox_inches="tight")
