"""Whether each parameter survives other radii, each half of the recording, and the time-shifted control."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchswarm.errors import BlowUpError, InputError
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.result import Parameter
from torchswarm.fit.search.estimators.differences import beside
from torchswarm.fit.search.gauss_newton import Linear, full_step
from torchswarm.fit.search.problem import Problem, Purpose, Sample
from torchswarm.fit.targets.recorded import Recorded
from torchswarm.fit.verdict.ranges import FACTORS, fixed_ranges
from torchswarm.observables import Series
from torchswarm.simulation import simulate

ROUGHLY = 3.0
"""A value keeps its rough size if it changes by less than this factor."""
SIGNIFICANT = 2.0
"""A sign is known if the value lies so many standard errors from zero."""
SHARED = 0.5
"""The control explains a social parameter if it finds this share of it."""
STEPS, WIDTH, LONGEST = 2, 0.4, 1.5
"""A refit takes so many Gauss–Newton steps, on differences so wide, and none longer than the third."""
LONE_FRAMES = 100


def with_robustness(
    parameters: Mapping[str, Parameter],
    problem: Problem,
    point: Tensor,
    sample: Sample,
    response: Tensor,
    advance: Callable[[int], object] = lambda _: None,
) -> dict[str, Parameter]:
    """Each with its doubts. `sample` is a fresh run at `point`, and `response` (P, K) maps misses to that."""
    free = problem.free
    doubts: dict[str, list[str]] = {name: [] for name in parameters}
    others = _halves(problem, point, sample, response)
    with warnings.catch_warnings(action="ignore"):  # of values that the user never chose
        for label, factor in FACTORS.items():
            others |= _with_other_radii(problem, point, factor, f"with the radii {label}")
            advance(1)
        for name, doubt in _control(problem, point).items():
            doubts[name].append(doubt)
        advance(1)
    for label, other in others.items():
        for name, value in free.values(other).items():
            if not _is_near(value, parameters[name].value, ROUGHLY):
                doubts[name].append(f"it is {value:.2g} {label}")
    return {name: one.doubted(_own_doubts(one) or doubts[name]) for name, one in parameters.items()}


def _own_doubts(one: Parameter) -> list[str]:
    """Those that make all others moot."""
    if not one.determined:
        return ["it is not determined"]
    return [] if abs(one.value) > SIGNIFICANT * one.stderr else ["it is within two standard errors of zero"]


def _is_near(value: float, fitted: float, factor: float) -> bool:
    return fitted != 0 and 1 / factor < value / fitted < factor


def _halves(problem: Problem, point: Tensor, sample: Sample, response: Tensor) -> dict[str, Tensor]:
    """The points to which each half of every recording leads. A half changes the targets little, so one step does."""
    residuals = [
        residual
        for one, outcome in zip(problem.conditions.values(), sample.outcomes, strict=True)
        if isinstance(one, Recorded)
        for residual in one.residuals(outcome.series)
    ]
    points = {}
    for k, label in enumerate(("in the first half", "in the second half")):
        shifts = [_mean(Series(*(part.tensor_split(2, 1)[k] for part in one))) - _mean(one) for one in residuals]
        points[label] = problem.free.stepped(point, response @ torch.stack(shifts).double().nan_to_num())
    return points


def _mean(series: Series) -> Tensor:
    return Series(*(part.flatten() for part in series)).mean()


def _with_other_radii(problem: Problem, point: Tensor, factor: float, label: str) -> dict[str, Tensor]:
    """Empty if no radius is fixed, or if the model or its space cannot have those."""
    free = copy.copy(problem.free)
    radii = {name: factor * getattr(free.model, name) for name in fixed_ranges(free)}
    try:
        free.model = free.model.replace(**radii)
        return {label: _refit(problem.like(problem.conditions, free), point)[0]} if radii else {}
    except (InputError, BlowUpError):
        return {}


def _control(problem: Problem, point: Tensor) -> dict[str, str]:
    """The doubts about social parameters that a fit to time-shifted tracks leaves where they were.

    Strengths that the fit held are free in it. Else they would still act, and the others would have to undo them.
    """
    model, fitted = problem.free.model_at(point), problem.free.names
    held = [name for name, value in model.values().items() if model.quantities[name].low < 0 and value.item()]
    scales = dict(zip(fitted, problem.free.scales.tolist(), strict=True))
    free = FreeParameters(model, list(dict.fromkeys([*problem.free.places, *held])), scales=scales)
    recorded = {label: one for label, one in problem.conditions.items() if isinstance(one, Recorded)}
    free.fit_into(next(iter(recorded.values())).space)
    point = free.start
    social = _social(free, point, next(iter(recorded.values()))) & ~free.ranges
    names = [name for name, is_social in zip(free.names, social, strict=True) if is_social and name in fitted]
    if not names:
        return {}
    try:
        shifted = {label: one.of_other(one.footage.shifted()) for label, one in recorded.items()}
        control, kept = _refit(problem.like(shifted, free), point)
    except (InputError, BlowUpError):
        return dict.fromkeys(names, "the model cannot run from time-shifted tracks, so there is no control")
    doubts = {}
    for k, (name, value) in enumerate(free.values(control).items()):
        share = value / (free.values(point)[name] or torch.inf)
        # A parameter that only shapes a force loses its effect with that force, and then stays where it is.
        if name in names and kept[k] > 1 / ROUGHLY and share > SHARED and (free.signed[k] or share < 1 / SHARED):
            doubts[name] = f"time-shifted tracks give {value:.2g} too"
    return doubts


def _social(free: FreeParameters, point: Tensor, condition: Recorded) -> Tensor:
    """(P,): which parameters change nothing for individuals that are alone."""
    points = torch.cat([point[None], *beside(free, point, torch.full_like(point, WIDTH))])
    start = condition.start(free.model)[: condition.segments]
    lone = start[torch.arange(start.replicas).repeat_interleave(start.particles)]
    lone = lone.with_fields([one.flatten(0, 1)[:, None] for one in start.fields()]).reseed(0)
    who, steps = torch.zeros(lone.replicas, 1, dtype=torch.long), LONE_FRAMES * condition.every(free.model)
    models = (condition.footage.cast(free.model_at(one), who) for one in points)
    ends = torch.stack([simulate(model, condition.space, lone, steps, steps).position for model in models])
    return (ends[1:] == ends[0]).flatten(1).all(1).view(2, -1).all(0).cpu()


def _refit(problem: Problem, point: Tensor) -> tuple[Tensor, Tensor]:
    """Where a few long steps lead, and the share (P,) of its effect on the statistics that each parameter keeps."""
    free, effects = problem.free, []
    for problem.iteration in range(STEPS):
        above, below = beside(free, point, torch.full_like(point, WIDTH))
        others = above.where((above - point).diagonal()[:, None] > WIDTH / 2, below)
        sample = problem.sample(torch.cat([point[None], others]), Purpose.REFIT)
        jacobian = (sample.means[1:] - sample.means[0]).T / (others - point).diagonal()
        white = problem.whitening(sample)
        linear = Linear(white @ (sample.means[0] - problem.target), white @ jacobian.nan_to_num())
        effects.append(jacobian.nan_to_num() / free.slopes_at(point).where(free.signed, 1.0))
        point = free.stepped(point, full_step(linear, free.low - point, free.high - point, LONGEST))
    return point, (white @ effects[-1]).norm(dim=0) / (white @ effects[0]).norm(dim=0)
