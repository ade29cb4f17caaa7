"""What a fit found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchswarm.fit.parameters import FreeParameters
from torchswarm.io.writing import error_text
from torchswarm.models import Model


class Parameter(NamedTuple):
    """If it is not `determined`, its error is only a lower limit."""

    value: float
    stderr: float
    start: float
    determined: bool


class Match(NamedTuple):
    """`stderr` is that of the difference between the two."""

    target: float
    fitted: float
    stderr: float

    @property
    def sigmas(self) -> float:
        """The misfit in standard errors. Rounding counts as one."""
        return (self.fitted - self.target) / (self.stderr + 1e-5 * abs(self.target) + 1e-12)


class Comparison(NamedTuple):
    """A fresh run of the exact model beside its targets.

    `p_value` is the chance of so large a `chi_square` if the model were right.
    """

    statistics: dict[str, Match]
    chi_square: float
    degrees_of_freedom: float
    p_value: float
    matches: bool

    @property
    def doubtful(self) -> bool:
        """Not rejected, and yet a misfit that chance would give less than one time in twenty."""
        return self.matches and self.p_value < 0.05

    @property
    def verdict(self) -> str:
        return "a doubtful match" if self.doubtful else "a match" if self.matches else "no match"

    def test(self) -> str:
        misfit = f"χ² = {self.chi_square:.3g} for {self.degrees_of_freedom:.1f} degrees of freedom"
        return f"{misfit}, p = {self.p_value:.2g}: {self.verdict}."

    def rows(self) -> list[list[Any]]:
        return [[name, one.target, one.fitted, error_text(one.stderr)] for name, one in self.statistics.items()]

    def describe(self) -> dict[str, Any]:
        test = {name: value for name, value in self._asdict().items() if name != "statistics"}
        return {
            "statistics": {name: match._asdict() for name, match in self.statistics.items()},
            "goodness_of_fit": test,
        }


@dataclass(frozen=True)
class Estimates:
    """What both kinds of fit give. `correlation` is in the order of `parameters`."""

    model: Model
    parameters: dict[str, Parameter]
    correlation: list[list[float]]
    converged: bool
    messages: list[str]
    iterations: int

    @staticmethod
    def fields_at(
        free: FreeParameters, point: Tensor, covariance: Tensor, loose: Tensor
    ) -> tuple[Model, dict[str, Parameter], list[list[float]]]:
        """The first three fields, from a point and its covariance."""
        relative = covariance.diagonal().sqrt()
        columns = point.exp(), point.exp() * relative, free.start.exp(), ~loose
        rows = zip(free.names, *(column.tolist() for column in columns), strict=True)
        correlation = (covariance / relative.outer(relative)).clamp(-1, 1).fill_diagonal_(1).tolist()
        return free.model_at(point), {name: Parameter(*row) for name, *row in rows}, correlation

    def outcome(self, subject: str) -> str:
        return f"{subject} {'converged' if self.converged else 'did not converge'}, in {self.iterations} iterations."

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """The headers, and a row for each parameter."""
        rows = [
            [name, one.start, one.value, error_text(one.stderr) if one.determined else "not determined"]
            for name, one in self.parameters.items()
        ]
        return ["parameter", "start", "fitted", "stderr"], rows

    def describe(self) -> dict[str, Any]:
        """The content of fit.json."""
        return {
            "converged": self.converged,
            "messages": self.messages,
            "iterations": self.iterations,
            "parameters": {name: parameter._asdict() for name, parameter in self.parameters.items()},
            "correlation": self.correlation,
            "model": self.model.describe(),
        }


@dataclass(frozen=True)
class FitResult(Estimates):
    """`converged` is true if the parameters settled and a fresh run of the exact model matches the targets.

    `multistable` names the statistics in which that run's replicas settled in different states.
    """

    fitted: Comparison
    held_out: Comparison | None
    multistable: list[str]

    def describe(self) -> dict[str, Any]:
        held_out = self.held_out and self.held_out.describe()
        return super().describe() | self.fitted.describe() | {"held_out": held_out, "multistable": self.multistable}
