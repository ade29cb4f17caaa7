"""What `analyze` and `run_simulation` return."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchswarm.display import notebook_view, observables_table
from torchswarm.errors import InputError
from torchswarm.observables import Curve, Estimate, Series
from torchswarm.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SHOWN = 8
"""The observables in a `repr`."""


class Measurements:
    """The observables of a run or a recording.

    | attribute   | meaning                                                                      |
    |-------------|------------------------------------------------------------------------------|
    | observables | the `mean` and `stderr` of each                                              |
    | series      | the values of each, by replica and frame                                     |
    | curves      | those among a config's `observables` that are curves                         |
    | run         | the frames, as a `Trajectory`; those in a folder are read when first asked for |
    | summary     | the content of `summary.json`, or of `analyze --json`                        |
    | notes       | what was read, assumed or found suspect                                      |
    """

    def __init__(
        self,
        summary: dict[str, Any],
        series: Mapping[str, Series],
        last_time: float,
        run: Trajectory | Callable[[], Trajectory],
        notes: Sequence[str] = (),
        curves: Mapping[str, Curve] | None = None,
    ) -> None:
        self.curves = dict(curves or {})
        self.summary, self.series, self.notes = summary, dict(series), list(notes)
        self.observables = {name: Estimate(**one) for name, one in summary["observables"].items()}
        self._run, self._times = run, (last_time - (summary["frames"] - 1) * summary["frame_interval"], last_time)

    @property
    def run(self) -> Trajectory:
        if not isinstance(self._run, Trajectory):
            self._run = self._run()
        return self._run

    def to_pandas(self) -> pd.DataFrame:
        """A row for each observable, with its `mean` and `stderr`."""
        import pandas as pd

        return pd.DataFrame(list(self.observables.values()), pd.Index(list(self.observables), name="observable"))

    def plot(self) -> Figure:
        """Draw the course of each observable in time."""
        from torchswarm.plots.charts import courses

        figure = courses(self.series, *self._times, shown=True)
        if figure is None:
            raise InputError("there is no course to draw, since no observable has two frames. Take more frames.")
        return figure

    def __repr__(self) -> str:
        lines = [self._headline(), *(f"  {name} = {one}" for name, one in list(self.observables.items())[:SHOWN])]
        if len(self.observables) > SHOWN:
            lines.append(f"  and {len(self.observables) - SHOWN} more in `.observables`")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return notebook_view(self._headline(), observables_table(self.summary["observables"]), *self.notes)

    def _headline(self) -> str:
        return "Measurements of {replicas} × {particles:,} particles in {frames:,} frames".format(**self.summary)
