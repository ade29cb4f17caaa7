"""Typed targets beside a few replicas at many points, at any of which the model may fail."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.errors import BlowUpError, InputError
from torchswarm.fit.search.problem import Problem, Purpose, Sample, pooled
from torchswarm.fit.search.sharing import processes
from torchswarm.fit.targets.conditions import Typed

NEAR = 3.0
"""A statistic is near its target within so many errors."""
NOISIEST = 3.0
"""Scatter counts as an error up to so many times the precision that is sought. Else a wide one would match anything."""
VAGUEST = 5.0
"""A mean whose standard error is more times that precision cannot show that a target is reached."""
TOGETHER = 16
"""So many points share a batch. If one of them fails, each is run again by itself."""


class Aim(NamedTuple):
    """The `target` (K,), the `precision` that is sought, and which targets have a `stated` error."""

    target: Tensor
    precision: Tensor
    stated: Tensor

    @staticmethod
    def of(problem: Problem) -> Aim:
        typed = [one for one in problem.conditions.values() if isinstance(one, Typed)]
        return Aim(problem.target, torch.cat([one.precision() for one in typed]), problem.forgiven() == 0)

    def compressed(self, values: Tensor) -> Tensor:
        """Like a logarithm beyond the precision, so that a swarm that has dispersed does not drown all else."""
        return (values / self.precision).asinh()

    def compressed_error(self, error: Tensor, at: Tensor) -> Tensor:
        return error / at.hypot(self.precision)


class Glance(NamedTuple):
    """The `means` (M, K) of so many `replicas`, and their `scatter`. Both are NaN where the model fails."""

    aim: Aim
    means: Tensor
    scatter: Tensor
    replicas: int

    @staticmethod
    def of(problem: Problem, sample: Sample) -> Glance:
        """From a full run at one point."""
        draws = problem.draws(sample).values()
        scatter = torch.stack([spread_of(values) for values in draws])
        return Glance(Aim.of(problem), sample.means[:1], scatter[None], min(map(len, draws)))

    def averaged(self, means: Sequence[Tensor]) -> Glance:
        """For the mean of several such runs, each with its `means` (K,)."""
        return self._replace(means=torch.stack([*means]).mean(0)[None], replicas=len(means) * self.replicas)

    @property
    def stderr(self) -> Tensor:
        return self.scatter / math.sqrt(self.replicas)

    def residuals(self) -> Tensor:
        """(M, K), compressed."""
        return self.aim.compressed(self.means) - self.aim.compressed(self.aim.target)

    def errors(self, leeway: float = 1.0) -> Tensor:
        """(M, K): those of target and run together.

        A target without a stated error is as uncertain as one replica, but by at most `leeway` times its precision.
        """
        precision = self.aim.precision
        of_target = precision.where(self.aim.stated, self.scatter.clamp(precision / 2, leeway * precision))
        return of_target.hypot(self.stderr.minimum(NOISIEST * precision))

    def misses(self) -> Tensor:
        """(M, K): the residuals in errors."""
        return self.residuals() / self.aim.compressed_error(self.errors(), self.aim.target)

    def gaps(self) -> Tensor:
        """(M, K): the residuals in the precision that is sought. Unlike the misses, they favour no noisy point."""
        return self.residuals() / self.aim.compressed_error(self.aim.precision, self.aim.target)

    def misfits(self) -> Tensor:
        """(M,): the mean square of the misses, which is infinite where the model fails."""
        return self.misses().square().mean(1).nan_to_num(math.inf, math.inf)

    def near(self, leeway: float = 1.0) -> Tensor:
        """(M,): whether every statistic is near its target, as far as the run can tell."""
        return ((self.means - self.aim.target).abs() <= NEAR * self.errors(leeway).maximum(self.stderr)).all(1)

    def precise(self) -> Tensor:
        """(M, K): whether a mean is known well enough to be compared."""
        return self.stderr <= VAGUEST * self.aim.precision


def glance(problem: Problem, points: Tensor, replicas: int, batch: int) -> Glance:
    """Run so many `replicas` at each of `points` (M, P). They share their noise, which differs for each `batch`."""
    replicas = max(replicas, 2, processes())
    with warnings.catch_warnings(action="ignore"):  # of points that the user never chose
        found = torch.cat([_tried(problem, some, replicas, batch) for some in points.split(TOGETHER)])
    means, scatter = found.masked_fill(~found.isfinite().flatten(1).all(1)[:, None, None], math.nan).unbind(-1)
    return Glance(Aim.of(problem), means, scatter, replicas)


def spread_of(values: Tensor) -> Tensor:
    """The standard deviation along the first axis, of those values that are known."""
    known = (~values.isnan()).sum(0)
    return ((values - values.nanmean(0)).square().nansum(0) / (known - 1).clamp(min=1)).sqrt()


def _tried(problem: Problem, points: Tensor, replicas: int, batch: int) -> Tensor:
    """(M, K, 2): each statistic's mean and scatter."""
    rows: list[list[tuple[float, float]]] = [[] for _ in points]
    try:
        for k, ensemble in enumerate(problem.ensembles):
            seed = problem.noise_seed(Purpose.EXPLORE, batch * len(problem.ensembles) + k)
            for row, outcome in zip(rows, ensemble.run_points(points, [replicas] * len(points), seed), strict=True):
                row += [(pooled(series), spread_of(series.mean()).item()) for series in outcome.series]
    except (BlowUpError, InputError):
        if len(points) == 1:
            return points.new_full((1, len(problem.target), 2), math.nan)
        return torch.cat([_tried(problem, some, replicas, batch) for some in points.split(1)])
    return points.new_tensor(rows)
