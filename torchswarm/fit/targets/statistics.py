"""The things that a fit can match. Each is the time mean of a `Series`.

| name                         | is                                            |
|------------------------------|-----------------------------------------------|
| polarization                 | the mean of any observable                    |
| polarization_variance        | its variance in time                          |
| heading_correlation@5, msd@5 | a point of a curve, at a lag of 5 frames      |
| pair_distribution@0.5..1     | g(r) between two distances                    |
| turn_along@3, turn_scatter   | a term of the regression in `responses`       |
| a function of a trajectory   | its mean; it returns (B, T), (B,) or a Series |
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchswarm.errors import InputError, choose
from torchswarm.fit.targets.responses import Responses, is_response
from torchswarm.observables import OBSERVABLES, Observable, Series, heading_persistence, msd, pair_distribution
from torchswarm.observables.dynamics import speed_variation, turn_correlation
from torchswarm.observables.order import neighbor_ahead
from torchswarm.trajectory import Trajectory

Statistic = str | Callable[[Trajectory], Tensor | Series]
Measure = Callable[[Trajectory], Series]

CURVES = {
    "heading_correlation": heading_persistence,
    "msd": msd,
    "pair_distribution": pair_distribution,
    "speed_variation": speed_variation,
    "turn_correlation": turn_correlation,
}
MEANS = OBSERVABLES | {"neighbor_ahead": neighbor_ahead}


def curve(name: str, at: Sequence[float]) -> list[str]:
    """The names of a curve's points. `at` holds lags in frames, or the edges of the pair distribution's bins."""
    if choose("curve", name, CURVES) is pair_distribution:
        return [f"{name}@{low:.10g}..{high:.10g}" for low, high in itertools.pairwise(at)]
    return [f"{name}@{lag:.10g}" for lag in at]


def resolve(
    statistics: Sequence[Statistic], recording: Trajectory | None = None, stride: int = 1
) -> dict[str, Measure]:
    """Each statistic under its name. Responses are those of a `recording`, with headings over `stride` frames."""
    if not statistics or isinstance(statistics, str):
        raise InputError("a fit needs a list of things to match. Give fit.targets, or a recording with --data.")
    named = {one if isinstance(one, str) else getattr(one, "__name__", repr(one)): one for one in statistics}
    if len(named) < len(statistics):
        raise InputError("two statistics have the same name. List each once, and give your functions their own names.")
    responses: dict[str, Measure] = {}
    if terms := [one for one in statistics if isinstance(one, str) and is_response(one)]:
        if recording is None:
            raise InputError(f"{terms[0]} is measured against a recording, and cannot be a typed target. Remove it.")
        responses = Responses(recording, terms, stride).measures()
    return {
        name: responses.get(name) or (_named(one) if isinstance(one, str) else _own(name, one))
        for name, one in named.items()
    }


def lag_of(name: str) -> int:
    """The frames that a named statistic looks ahead."""
    place = name.partition("@")[2]
    return int(place) if place.isdecimal() and not is_response(name) else 0


def _named(name: str) -> Measure:
    base, at, place = name.partition("@")
    if at or name in CURVES:
        points = choose("curve", base, CURVES)
        try:
            arguments = [float(edge) for edge in place.split("..")] if points is pair_distribution else [int(place)]
        except ValueError:
            arguments = []
        if len(arguments) != (2 if points is pair_distribution else 1):
            raise InputError(f"{name!r} is no point of a curve. Write it as in msd@5 or pair_distribution@0.5..1.")
        return lambda run: points.series(run, *arguments)
    if (base := name.removesuffix("_variance")) != name:
        series = choose("statistic", base, MEANS).series
        return lambda run: _variance(series(run))
    return choose("statistic", name, MEANS).series


def _variance(series: Series) -> Series:
    return Series((series.value - series.mean().detach().nan_to_num()[:, None]).square(), series.weight)


def _own(name: str, function: Callable[[Trajectory], Tensor | Series]) -> Measure:
    def measure(run: Trajectory) -> Series:
        result = function.series(run) if isinstance(function, Observable) else function(run)
        if isinstance(result, Series):
            return result
        if not torch.is_tensor(result) or result.ndim not in (1, 2) or len(result) != run.replicas:
            raise InputError(f"{name} must return a tensor of the shape (replicas, frames) or (replicas,).")
        values = (result[:, None] if result.ndim == 1 else result).to(run.position.dtype)
        return Series(torch.where(values.isnan(), 0.0, values), (~values.isnan()).to(values.dtype))

    return measure
