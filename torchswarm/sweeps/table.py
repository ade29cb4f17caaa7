"""What a sweep found, by point and by replica."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchswarm.errors import printable
from torchswarm.observables import Estimate, Series, estimate
from torchswarm.observables.averages import UNKNOWN
from torchswarm.observables.states import classifier_of, tally
from torchswarm.running.jobs import Job, Outcome
from torchswarm.store.runs import CURVE_COLUMNS, curve_rows
from torchswarm.store.writing import write_table
from torchswarm.sweeps.points import Point, label

FAILED = "failed"
QUANTILES = 200


class Replica(NamedTuple):
    """`error` says why its run failed."""

    seed: int
    replica: int
    state: str
    error: str
    observables: dict[str, Estimate]


class Row(NamedTuple):
    """A point. Its `observables` pool all replicas of the runs that did not fail.

    `samples` holds evenly spaced quantiles of each observable's values in single frames, which stand for them all.
    """

    values: dict[str, Any]
    observables: dict[str, Estimate]
    replicas: list[Replica]
    order: Sequence[str]
    samples: Mapping[str, np.ndarray] = {}

    @property
    def states(self) -> list[str]:
        return [one.state for one in self.replicas if one.state]

    @property
    def errors(self) -> list[str]:
        return list(dict.fromkeys(f"seed {one.seed}: {one.error}" for one in self.replicas if one.error))


def row_of(point: Point, outcomes: Sequence[Outcome]) -> Row:
    classifier = classifier_of(point.jobs[0].model.name, point.jobs[0].space)
    replicas = []
    for outcome in outcomes:
        job, error = outcome.job, outcome.error
        states = [FAILED] * job.replicas if error else outcome.states if classifier else [""] * job.replicas
        for b, state in enumerate(states):
            found = {name: _pooled([] if error else [outcome], name, slice(b, b + 1)) for name in point.observables}
            replicas.append(Replica(job.seed, b, state, str(error or ""), found))
    sound = [outcome for outcome in outcomes if outcome.error is None]
    pooled = {name: _pooled(sound, name, slice(None)) for name in point.observables}
    samples = {name: _quantiles(sound, name) for name in point.observables if sound}
    return Row(point.values, pooled, replicas, classifier.states if classifier else (), samples)


def swept_keys(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row.values))


def observable_names(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row.observables))


def failures(rows: Sequence[Row]) -> list[str]:
    return [f"at {label(row.values)}, {error}" for row in rows for error in row.errors]


def overview(rows: Sequence[Row], observables: int | None = None) -> tuple[list[str], list[list[str]], int]:
    """A table to read by eye, with so many first `observables`: headers, cells, and the columns of text."""
    keys, names = swept_keys(rows), observable_names(rows)[:observables]
    states = any(row.states for row in rows)
    cells = [
        [printable(str(row.values.get(key, ""))) for key in keys]
        + [tally(row.states)] * states
        + [str(row.observables.get(name, UNKNOWN)) for name in names]
        for row in rows
    ]
    return [*keys, *["states"] * states, *names], cells, len(keys) + states


def write_tables(folder: Path, rows: Sequence[Row]) -> None:
    keys, names = swept_keys(rows), observable_names(rows)
    numbers = [column for name in names for column in (name, f"{name}_stderr")]

    def cells(found: dict[str, Estimate]) -> Iterator[float]:
        return (number for name in names for number in found.get(name, UNKNOWN))

    points: list[list[Any]] = [[*keys, "replicas", FAILED, "state", "states", *numbers, "error"]]
    runs = []
    for row in rows:
        place, failed = [row.values.get(key) for key in keys], sum(bool(one.error) for one in row.replicas)
        usual = next(iter(Counter(row.states).most_common(1)), [""])[0]
        counts: list[Any] = [len(row.replicas), failed, usual, tally(row.states)]
        points.append([*place, *counts, *cells(row.observables), " ".join(row.errors)])
        runs += [[*place, *one[:3], *cells(one.observables), one.error] for one in row.replicas]
    write_table(folder / "table.csv", points)
    write_table(folder / "runs.csv", [[*keys, "seed", "replica", "state", *numbers, "error"], *runs])


def write_curves(path: Path, points: Sequence[Point], outcome_of: Callable[[Job], Outcome]) -> None:
    """The curves of every run that did not fail, after its swept values and its seed."""
    keys = list(dict.fromkeys(key for point in points for key in point.values))
    rows: list[Sequence[Any]] = [[*keys, "seed", *CURVE_COLUMNS]]
    for point in points:
        for outcome in map(outcome_of, point.jobs):
            curves = {name: outcome.curve(name) for name in point.curves if outcome.error is None}
            rows += [[*map(point.values.get, keys), outcome.job.seed, *row] for row in curve_rows(curves)]
    write_table(path, rows)


def _pooled(outcomes: Sequence[Outcome], name: str, rows: slice) -> Estimate:
    parts = zip(*(outcome.series(name) for outcome in outcomes), strict=True)
    return estimate(Series(*(torch.cat([one[rows] for one in part]) for part in parts))) if outcomes else UNKNOWN


def _quantiles(outcomes: Sequence[Outcome], name: str) -> np.ndarray:
    values = torch.cat([outcome.series(name).filled().flatten() for outcome in outcomes]).numpy()
    known = values[np.isfinite(values)]
    return known if len(known) <= QUANTILES else np.quantile(known, np.linspace(0, 1, QUANTILES), method="nearest")
