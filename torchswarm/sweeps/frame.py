"""The tables of a sweep, read back as pandas frames."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchswarm.errors import parsing
from torchswarm.observables import Estimate
from torchswarm.sweeps.diagram import sweep_diagram
from torchswarm.sweeps.table import FAILED, Replica, Row


class SweepTable(pd.DataFrame):
    """The pandas frame of `table.csv`, with a row for each point. Whatever you derive from it is a plain frame.

    `runs` is the frame of `runs.csv`, with a row for each replica. `plot()` draws the sweep's diagram, and with any
    argument it is pandas's own `plot`.
    """

    _metadata = ["runs", "_state_order"]

    @staticmethod
    def read(folder: Path, order: Sequence[str]) -> SweepTable:
        """`order` holds the names of the model's states, which fixes their colours."""
        with parsing(folder / "table.csv", "a sweep's table"):
            table = SweepTable(_read_csv(folder / "table.csv"))
            table.runs, table._state_order = _read_csv(folder / "runs.csv"), order
        return table

    def to_pandas(self) -> pd.DataFrame:
        """The same table as a plain frame."""
        return pd.DataFrame(self, copy=True)

    @property
    def plot(self) -> _Plots:
        """Call it without arguments for the diagram."""
        return _Plots(self)

    def rows(self) -> list[Row]:
        """The points, as the diagram and the printed overview take them."""
        columns = list(self.columns)
        count = columns.index(FAILED) - 1  # the swept keys come first, and then the number of replicas
        names = [name.removesuffix("_stderr") for name in columns[count:] if str(name).endswith("_stderr")]
        replicas: dict[str, list[Replica]] = {}
        for run in self.runs.to_dict("records"):
            texts = ["" if pd.isna(run[name]) else run[name] for name in ("state", "error")]
            replica = Replica(run["seed"], run["replica"], texts[0], texts[1], _estimates(run, names))
            replicas.setdefault(repr(_values(run, columns[:count])), []).append(replica)
        rows = []
        for point in self.to_dict("records"):
            values = _values(point, columns[:count])
            rows.append(Row(values, _estimates(point, names), replicas.get(repr(values), []), self._state_order))
        return rows


class _Plots(pd.plotting.PlotAccessor):
    def __init__(self, table: SweepTable) -> None:
        super().__init__(table)
        self._table = table

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if arguments or options:
            return super().__call__(*arguments, **options)
        return sweep_diagram(self._table.rows(), shown=True)


def _read_csv(path: Path) -> pd.DataFrame:
    """Only an empty cell is missing, so that a value such as "None" stays text."""
    return pd.read_csv(path, keep_default_na=False, na_values=[""])


def _values(record: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: record[key] for key in keys if not pd.isna(record[key])}


def _estimates(record: dict[str, Any], names: Sequence[str]) -> dict[str, Estimate]:
    return {name: Estimate(record[name], record[f"{name}_stderr"]) for name in names}
