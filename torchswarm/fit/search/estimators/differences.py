"""Finite differences of the exact model, with common noise. They need no gradient, so they serve every statistic."""

import torch
from torch import Tensor

from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.search.estimators.base import Estimator
from torchswarm.fit.search.problem import Problem, Sample


class FiniteDifferences(Estimator):
    """One brief run more for each parameter, a factor of exp(`width`) away. The side alternates."""

    def __init__(self, width: float = 0.3) -> None:
        super().__init__()
        self.width = width

    def __call__(self, problem: Problem, point: Tensor) -> tuple[Sample, Tensor]:
        above, below = beside(problem.free, point, torch.full_like(point, self.width))
        lead = (above - point).diagonal() - (point - below).diagonal() + (-1e-9 if problem.iteration % 2 else 1e-9)
        others = torch.where(lead[:, None] > 0, above, below)
        sample = problem.sample(torch.cat([point[None], others]), brief=True)
        return sample, (sample.means[1:] - sample.means[0]).T / (others - point).diagonal()


def central_differences(problem: Problem, point: Tensor, widths: Tensor) -> tuple[Sample, Tensor]:
    """From full runs on both sides. This is the Jacobian that a fit finishes on and takes its errors from."""
    above, below = beside(problem.free, point, widths)
    sample = problem.sample(torch.cat([point[None], above, below]))
    higher, lower = sample.means[1:].chunk(2)
    return sample, (higher - lower).T / (above - below).diagonal()


def beside(free: FreeParameters, point: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """The points (P, P) above and below in each parameter, as far as the bounds and the model allow."""
    above, below = point + widths.diag(), point - widths.diag()
    for row in (*above, *below):
        free.project(row, point)
    return above, below
