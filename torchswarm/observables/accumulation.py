"""Measure a run piece by piece, without keeping its frames."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import torch

from torchswarm.errors import InputError, choose
from torchswarm.observables.base import OBSERVABLES, Observable, Series
from torchswarm.observables.curves import Curve
from torchswarm.trajectory import Trajectory

Measure = Observable | Callable[[Trajectory], Series | Curve]
Measured = dict[str, Series | Curve]


class Accumulator:
    """`add` the consecutive pieces of a run, and `results` are those of the whole.

    `measures` are names of observables, or named functions that return a `Series` or a `Curve`. Only as many
    frames are kept as a measure looks ahead. Fix its options with `functools.partial`: a default that depends on
    the run, such as a curve's lags or a recording's link distance, would depend on the piece.
    """

    def __init__(self, measures: Iterable[str] | Mapping[str, Measure]) -> None:
        if not isinstance(measures, Mapping):
            measures = {name: choose("observable", name, OBSERVABLES) for name in measures}
        self._parts = {name: _Ends(one) if _spans_run(one) else _Running(name, one) for name, one in measures.items()}

    def add(self, piece: Trajectory) -> Accumulator:
        with torch.no_grad():
            for part in self._parts.values():
                if piece.frames:
                    part.add(piece)
        return self

    def results(self) -> Measured:
        if any(part.kept is None for part in self._parts.values()):
            raise InputError("nothing has been measured yet. Add a piece with at least one frame.")
        return {name: part.result() for name, part in self._parts.items()}


def accumulate(pieces: Iterable[Trajectory], measures: Iterable[str] | Mapping[str, Measure]) -> Measured:
    """The results of an `Accumulator` that is fed all these pieces, such as those of `ts.stream`."""
    accumulator = Accumulator(measures)
    for piece in pieces:
        accumulator.add(piece)
    return accumulator.results()


def _spans_run(measure: Measure) -> bool:
    return isinstance(measure, Observable) and measure.spans_run


class _Running:
    def __init__(self, name: str, measure: Measure) -> None:
        self.name, self.measure = name, measure.series if isinstance(measure, Observable) else measure
        self.kept: Trajectory | None = None
        self.series: list[Series] = []
        self.curve: Curve | None = None

    def add(self, piece: Trajectory) -> None:
        joined = piece if self.kept is None else Trajectory.join([self.kept, piece])
        found = self.measure(joined)
        if isinstance(found, Series):
            self.series.append(found)
            done = found.value.shape[1]
        elif isinstance(found, Curve):
            self._add_curve(found)
            done = max(0, joined.frames - found.reach)
        else:
            raise InputError(f"{self.name} returns neither a Series nor a Curve. For an observable, take its .series.")
        self.kept = Trajectory.join([joined.cut(done)])  # a copy, so that the piece can be freed

    def _add_curve(self, found: Curve) -> None:
        if self.curve is not None and self.kept is not None:
            if not torch.equal(found.x, self.curve.x):
                raise InputError(f"{self.name} has other points in each piece. Fix its lags or bins.")
            found = found._replace(total=found.total + self.curve.total, samples=found.samples + self.curve.samples)
            if self.kept.frames:  # what lies wholly in the kept frames was counted last time
                again = self.measure(self.kept)
                assert isinstance(again, Curve)
                found = found._replace(total=found.total - again.total, samples=found.samples - again.samples)
        self.curve = found

    def result(self) -> Series | Curve:
        return self.curve or Series(*(torch.cat(parts, 1) for parts in zip(*self.series, strict=True)))


class _Ends:
    """For an observable that compares the first frame with the last."""

    def __init__(self, observable: Measure) -> None:
        assert isinstance(observable, Observable)
        self.observable = observable
        self.kept: Trajectory | None = None

    def add(self, piece: Trajectory) -> None:
        joined = piece if self.kept is None else Trajectory.join([self.kept.cut(0, 1), piece.cut(-1)])
        self.kept = Trajectory.join([joined.cut(0, 1), joined.cut(max(1, joined.frames - 1))])

    def result(self) -> Series:
        assert self.kept is not None
        return self.observable.series(self.kept)
