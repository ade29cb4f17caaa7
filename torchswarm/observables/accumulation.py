"""Measure a run piece by piece, without keeping its frames."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchswarm.devices import sum_by, widened
from torchswarm.errors import InputError, choose
from torchswarm.observables.base import OBSERVABLES, Observable, Series, ratio
from torchswarm.observables.curves import Curve
from torchswarm.space import Space
from torchswarm.trajectory import Trajectory

Measure = Observable | Callable[[Trajectory], Series | Curve]
Measured = dict[str, Series | Curve]


@dataclass(frozen=True)
class Thinned:
    """A measure that sees only the first frame and `every` so many after it."""

    measure: Any
    every: int

    def __call__(self, run: Trajectory) -> Series | Curve:
        return _function(self.measure)(run.cut(every=self.every))


class Accumulator:
    """`add` the consecutive pieces of a run, and `results` are those of the whole.

    `measures` are names of observables, or named functions that return a `Series` or a `Curve`. Only as many
    frames are kept as a measure looks ahead. Fix its options with `functools.partial`: a default that depends on
    the run, such as a curve's lags or a recording's link distance, would depend on the piece.

    A series that grows beyond `longest` entries holds means over 2, 4, 8, … frames, so that memory stays flat.
    """

    def __init__(self, measures: Iterable[str] | Mapping[str, Measure], longest: float = math.inf) -> None:
        if not isinstance(measures, Mapping):
            measures = {name: choose("observable", name, OBSERVABLES) for name in measures}
        self._parts = {
            name: (_Ends if isinstance(one, Observable) and one.spans_run else _Running)(name, one, longest)
            for name, one in measures.items()
        }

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

    def latest(self) -> dict[str, Series]:
        """The values that the last piece added to each series."""
        return {name: part.latest for name, part in self._parts.items() if part.latest is not None}

    def stored(self) -> dict[str, Any]:
        """Plain values for `restore`."""
        return {
            name: {"kept": part.kept.stored(), "found": part.found and part.found._asdict()} | part.counts
            for name, part in self._parts.items()
            if part.kept is not None
        }

    def restore(self, stored: Mapping[str, Any], space: Space) -> Accumulator:
        """Go on from where an accumulator of the same measures was `stored`."""
        for name, one in stored.items():
            part = self._parts[name]
            part.kept, part.found = Trajectory(space=space, **one["kept"]), one["found"] and restored(one["found"])
            part.counts = {key: one[key] for key in part.counts}
        return self


def accumulate(pieces: Iterable[Trajectory], measures: Iterable[str] | Mapping[str, Measure]) -> Measured:
    """The results of an `Accumulator` that is fed all these pieces, such as those of `ts.stream`."""
    accumulator = Accumulator(measures)
    for piece in pieces:
        accumulator.add(piece)
    return accumulator.results()


def restored(fields: Mapping[str, Any]) -> Series | Curve:
    """The inverse of `_asdict`."""
    return Curve(**fields) if "x" in fields else Series(**fields)


def _function(measure: Measure) -> Callable[[Trajectory], Series | Curve]:
    return measure.series if isinstance(measure, Observable) else measure


class _Running:
    """`counts` holds the frames seen, the values measured, and how many of those an entry of the series stands for."""

    def __init__(self, name: str, measure: Measure, longest: float) -> None:
        measure, self.every = (measure.measure, measure.every) if isinstance(measure, Thinned) else (measure, 1)
        self.name, self.measure, self.longest = name, _function(measure), longest
        self.counts = {"frames": 0, "values": 0, "width": 1}
        self.kept: Trajectory | None = None
        self.found: Series | Curve | None = None
        self.latest: Series | None = None

    def add(self, piece: Trajectory) -> None:
        first = -self.counts["frames"] % self.every
        self.counts["frames"] += piece.frames
        if first >= piece.frames:
            return
        piece = piece if self.every == 1 else piece.cut(first, None, self.every)
        joined = piece if self.kept is None or not self.kept.frames else Trajectory.join([self.kept, piece])
        found = self.measure(joined)
        if isinstance(found, Series):
            self._add_series(found)
            done = found.value.shape[1]
        elif isinstance(found, Curve):
            self._add_curve(found)
            done = max(0, joined.frames - found.reach)
        else:
            raise InputError(f"{self.name} returns neither a Series nor a Curve. For an observable, take its .series.")
        self.kept = Trajectory.join([joined.cut(done)])  # a copy, so that the piece can be freed

    def _add_series(self, found: Series) -> None:
        self.latest, before, width = found, self.counts["values"], self.counts["width"]
        self.counts["values"] = count = before + found.value.shape[1]
        if isinstance(self.found, Series):
            found = Series(*(torch.cat(parts, 1) for parts in zip(self.found, found, strict=True)))
        if count > self.longest:
            self.counts["width"] = 2 ** math.ceil(math.log2(count / self.longest))
            entry = torch.cat([torch.arange(0, before, width), torch.arange(before, count)]) // self.counts["width"]
            weight, entry = widened(found.weight), entry.to(found.value.device)
            total, weight = (sum_by(entry, one.T, int(entry[-1]) + 1).T for one in (found.value * weight, weight))
            found = Series(ratio(total, weight), weight)
        self.found = found

    def _add_curve(self, found: Curve) -> None:
        if isinstance(self.found, Curve) and self.kept is not None:
            if not torch.equal(found.x, self.found.x):
                raise InputError(f"{self.name} has other points in each piece. Fix its lags or bins.")
            found = found._replace(total=found.total + self.found.total, samples=found.samples + self.found.samples)
            if self.kept.frames:  # what lies wholly in the kept frames was counted last time
                again = self.measure(self.kept)
                assert isinstance(again, Curve)
                found = found._replace(total=found.total - again.total, samples=found.samples - again.samples)
        self.found = found

    def result(self) -> Series | Curve:
        assert self.found is not None
        return self.found


class _Ends(_Running):
    """For an observable that compares the first frame with the last."""

    def add(self, piece: Trajectory) -> None:
        joined = piece if self.kept is None else Trajectory.join([self.kept.cut(0, 1), piece.cut(-1)])
        self.kept = Trajectory.join([joined.cut(0, 1), joined.cut(max(1, joined.frames - 1))])

    def result(self) -> Series | Curve:
        assert self.kept is not None
        return self.measure(self.kept)
