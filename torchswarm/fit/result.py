"""What a fit found, how sure it is, and whether the model matches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from scipy.stats import chi2
from torch import Tensor

from torchswarm.fit.conditions import Condition
from torchswarm.fit.ensemble import Sample
from torchswarm.fit.gauss_newton import whitening
from torchswarm.fit.parameters import FreeParameters
from torchswarm.models import Model

SIGNIFICANCE = 1e-3


class Parameter(NamedTuple):
    value: float
    stderr: float
    start: float


class Statistic(NamedTuple):
    """`stderr` is that of the difference between the two."""

    target: float
    fitted: float
    stderr: float


class Comparison(NamedTuple):
    """A fresh run of the exact model beside its targets. `chi_square` counts the misfit in standard errors."""

    statistics: dict[str, Statistic]
    chi_square: float

    def describe(self) -> dict[str, Any]:
        return {
            "chi_square": self.chi_square,
            "statistics": {k: v._asdict() for k, v in self.statistics.items()},
        }


@dataclass(frozen=True)
class FitResult:
    """`converged` is true if the parameters settled and a fresh run of the exact model matches the targets."""

    model: Model
    parameters: dict[str, Parameter]
    fitted: Comparison
    held_out: Comparison | None
    converged: bool
    messages: list[str]
    iterations: int

    def describe(self) -> dict[str, Any]:
        """The content of fit.json."""
        return {
            "converged": self.converged,
            "messages": self.messages,
            "iterations": self.iterations,
            "parameters": {name: parameter._asdict() for name, parameter in self.parameters.items()},
            **self.fitted.describe(),
            "held_out": self.held_out and self.held_out.describe(),
            "model": self.model.describe(),
        }


def compare(condition: Condition, sample: Sample) -> Comparison:
    of_targets, of_run = condition.uncertainty(sample.series)
    both, fitted = of_targets + of_run, sample.means[0]
    rows = zip(condition.target.tolist(), fitted.tolist(), both.diagonal().sqrt().tolist(), strict=True)
    statistics = {name: Statistic(*row) for name, row in zip(condition.statistics, rows, strict=True)}
    return Comparison(
        statistics, (whitening(both, condition.target) @ (fitted - condition.target)).square().sum().item()
    )


def conclude(
    free: FreeParameters,
    point: Tensor,
    condition: Condition,
    sample: Sample,
    jacobians: Sequence[Tensor],
    settled: bool,
    iterations: int,
    held_out: Comparison | None,
) -> FitResult:
    """Judge `point` by a fresh `sample`. `jacobians` are finite differences from the iterations that were averaged."""
    of_targets, of_run = condition.uncertainty(sample.series)
    white = whitening(condition.weighting(sample.series), condition.target)
    jacobian = white @ torch.stack(list(jacobians)).mean(0)
    # How the fitted point answers to the residual, with a floor so that a free direction gives a huge error.
    response = torch.linalg.solve(jacobian.T @ jacobian + 1e-6 * torch.eye(len(point)), torch.eye(len(point)).double())
    noise = jacobian.T @ white @ (of_targets + of_run / len(jacobians)) @ white.T @ jacobian + 1e-6 * torch.eye(
        len(point)
    )
    relative = (response @ noise @ response).diagonal().sqrt()

    fitted, messages = compare(condition, sample), []
    freedom = max(1, len(condition.target) - len(point))
    matches = chi2.sf(fitted.chi_square, freedom) > SIGNIFICANCE
    if not settled:
        messages.append(f"The parameters had not settled after {iterations} iterations. Raise fit.iterations.")
    if not matches:
        name, worst = max(
            fitted.statistics.items(),
            key=lambda item: abs(item[1].fitted - item[1].target) / (item[1].stderr + 1e-12),
        )
        messages.append(
            f"The model does not match the targets within their errors (χ² = {fitted.chi_square:.3g} for {freedom} "
            f"degrees of freedom). The worst is {name}: {worst.fitted:.4g} against {worst.target:.4g}."
        )
    messages += [
        f"{name} is not determined by these statistics. Add others, or hold it fixed."
        for name, error in zip(free.names, relative, strict=True)
        if error > 0.5
    ]
    rows = zip(point.exp().tolist(), (point.exp() * relative).tolist(), free.start.exp().tolist(), strict=True)
    parameters = {name: Parameter(*row) for name, row in zip(free.names, rows, strict=True)}
    return FitResult(
        free.model_at(point), parameters, fitted, held_out, settled and bool(matches), messages, iterations
    )
