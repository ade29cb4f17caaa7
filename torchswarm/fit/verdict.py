"""How sure a fit is, and whether the model matches."""

from __future__ import annotations

import math

import torch
from scipy import stats
from torch import Tensor

from torchswarm.fit.conditions import Typed
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.problem import Problem, Sample
from torchswarm.fit.result import Comparison, Estimates, FitResult, Match
from torchswarm.fit.search import Search
from torchswarm.observables import Series

SIGNIFICANCE = 1e-3
FLOOR = 0.1
"""The least information in any direction. It turns an infinite error into one of a factor of 20."""
LOOSE = 0.5
"""A parameter whose logarithm has a larger error is not determined."""


def conclude(problem: Problem, point: Tensor, sample: Sample, search: Search, held_out: Comparison | None) -> FitResult:
    """Judge `point`, where the search ended, by a fresh `sample`."""
    errors, white, settled = problem.errors(sample), search.whitening(problem.target), search.settled
    each = white @ torch.stack(search.jacobians)
    jacobian, count, floor = each.mean(0), len(each), FLOOR * torch.eye(len(point), dtype=torch.float64)

    # The sandwich formula holds whatever the weights. The averaged runs add their own noise to the targets'.
    inverse = torch.linalg.inv(jacobian.T @ jacobian + floor)
    response = inverse @ jacobian.T @ white
    covariance = response @ (errors.of_targets + errors.of_run / count) @ response.T + inverse @ floor @ inverse

    # Noise in a Jacobian looks like information. See what is left of it beyond two of its standard errors.
    scatter = (each - jacobian).flatten(0, 1)
    values, vectors = torch.linalg.eigh(jacobian.T @ jacobian - 4 * scatter.T @ scatter / max(1, count * (count - 1)))
    cautious = vectors.square() @ (1 / values.clamp(min=FLOOR))
    loose, warnings = undetermined(problem.free, point, torch.maximum(cautious, covariance.diagonal()))
    covariance = covariance + (loose * (cautious - covariance.diagonal()).clamp(min=0)).diag()

    fitted = compare(problem, sample, white, torch.linalg.solve(white, jacobian) @ response, count)
    messages, split = [], _split_statistics(problem, sample)
    name, match = max(fitted.statistics.items(), key=lambda item: abs(item[1].sigmas))
    misfit = f"(p = {fitted.p_value:.1g}). The worst is {name}: {match.fitted:.4g} against {match.target:.4g}."
    if not fitted.matches:
        messages.append(
            f"The model cannot match the targets within their errors {misfit} These are the best values found; "
            "if a better state may lie elsewhere, raise fit.scan or start there."
        )
    if fitted.doubtful:
        messages.append(f"The match is doubtful {misfit}")
    if not settled:
        messages.append(f"The parameters had not settled after {problem.iteration} iterations. Raise fit.iterations.")
    if split:
        name, (low, high) = next(iter(split.items()))
        messages.append(
            f"Replicas settle in different states: {name} is {low.mean():.3g} in {len(low)} and {high.mean():.3g} in "
            f"{len(high)} of them. The fit matches their mean, which no swarm shows. Start in the state you mean."
        )
    messages += [*warnings, *dict.fromkeys(search.notes)]
    estimates = Estimates.fields_at(problem.free, point, covariance, loose)
    converged = settled and fitted.matches
    return FitResult(*estimates, converged, messages, problem.iteration, fitted, held_out, list(split))


def compare(
    problem: Problem, sample: Sample, white: Tensor, absorbed: Tensor | None = None, averaged: int = 1
) -> Comparison:
    """A test of goodness of fit. `absorbed` (K, K) maps an error of the targets to what the fit followed of it."""
    errors, residual = problem.errors(sample), sample.means[0] - problem.target
    both = expected = errors.of_targets + errors.of_run
    if absorbed is not None:
        left = torch.eye(len(residual)) - absorbed
        # The tenth allows for a response that is itself only an estimate.
        expected = left @ errors.of_targets @ left.T + 0.1 * errors.of_targets + errors.of_run * (1 + 1 / averaged)
    # The squared residual is a sum of χ² variables with these weights. Match it by one (Satterthwaite's rule),
    # and allow for errors that come from few independent samples.
    weights = torch.linalg.eigvalsh(white @ expected @ white.T).clamp(min=0.01)
    freedom = (weights.sum().square() / weights.square().sum()).item()
    ratio = ((white @ residual).square().sum() / weights.sum()).item()
    p_value = float(stats.f.sf(ratio, freedom, errors.samples))
    rows = zip(problem.target.tolist(), sample.means[0].tolist(), both.diagonal().sqrt().tolist(), strict=True)
    statistics = {name: Match(*row) for name, row in zip(problem.names, rows, strict=True)}
    return Comparison(statistics, ratio * freedom, freedom, p_value, p_value > SIGNIFICANCE)


def undetermined(free: FreeParameters, point: Tensor, variance: Tensor) -> tuple[Tensor, list[str]]:
    """Which parameters the data leave loose, and warnings for those and for any that ended at a bound."""
    loose, messages = variance > LOOSE**2, []
    for k, name in enumerate(free.names):
        if loose[k]:
            messages.append(
                f"{name} is not determined by the data. Add statistics that depend on it, or hold it fixed."
            )
        if min(point[k] - free.low[k], free.high[k] - point[k]).item() < 1e-3:
            messages.append(f"{name} ended at its bound of {math.exp(point[k]):.4g}, where its error does not hold.")
    return loose, messages


def two_states(series: Series) -> tuple[Tensor, Tensor] | None:
    """The replicas' means in two groups, if a gap parts them that no replica's own fluctuations bridge."""
    measured = series.weight.sum(1) > 0
    series = Series(series.value[measured], series.weight[measured])
    means = series.mean()
    if len(means) < 2:
        return None
    wander = Series((series.value - means[:, None]).square(), series.weight).mean().mean().sqrt()
    ordered = means.sort().values
    gap, at = ordered.diff().max(0)
    low, high = ordered[: at + 1], ordered[at + 1 :]
    within = torch.cat([low - low.mean(), high - high.mean()]).square().mean().sqrt()
    return (low, high) if gap > max(4 * wander.item(), 5 * within.item(), 0.1 * means.abs().max().item()) else None


def _split_statistics(problem: Problem, sample: Sample) -> dict[str, tuple[Tensor, Tensor]]:
    """Replicas that start from a recording are left out: they begin in its state."""
    pairs = zip(problem.conditions.values(), sample.outcomes, strict=True)
    groups = [two_states(one) if isinstance(c, Typed) else None for c, outcome in pairs for one in outcome.series]
    return {name: found for name, found in zip(problem.names, groups, strict=True) if found is not None}
