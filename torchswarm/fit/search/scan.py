"""A coarse look around the start of a fit to a recording, since the loss can have several minima."""

import math

import torch
from torch import Tensor

from torchswarm.errors import BlowUpError, InputError
from torchswarm.fit.search.problem import Problem, Purpose

SPAN = 3.0


def best_start(problem: Problem, count: int) -> Tensor:
    """The start, or the best of `count` Sobol points around it if that is clearly better.

    They lie within a factor of SPAN of the start, or fill the user's bounds where both are given. A signed
    parameter that starts weaker than its scale is tried on both sides of zero.
    """
    free = problem.free
    start = free.values_at(free.start)
    least, most = free.point_of(torch.stack([start / SPAN, start * SPAN]).sort(0).values)
    weak = start.abs() < 0.99 * free.scales
    least, most = least.where(~weak, free.start - math.log(SPAN)), most.where(~weak, free.start + math.log(SPAN))
    low = torch.where(free.boxed, free.low, torch.maximum(free.low, least))
    high = torch.where(free.boxed, free.high, torch.minimum(free.high, most))
    points = torch.cat([free.start[None], sobol_points(low, high, count, problem.seed)])
    misses = (_means(problem, points) - problem.target).abs()
    if misses[0].isnan().any():
        return free.start  # the first iteration will say what is wrong with it
    # Errors differ from state to state, so measure each statistic by how far the points typically miss it.
    loss = (misses / misses.nanmedian(0).values.clamp(min=1e-100)).square().log1p().sum(1).nan_to_num(math.inf)
    return points[loss.argmin()] if loss.min() < loss[0] / 2 else free.start


def sobol_points(low: Tensor, high: Tensor, count: int, seed: int) -> Tensor:
    """(count, P): points that fill a box evenly."""
    engine = torch.quasirandom.SobolEngine(len(low), scramble=True, seed=seed % 2**31)
    return low + engine.draw(count, dtype=low.dtype) * (high - low)


def _means(problem: Problem, points: Tensor) -> Tensor:
    """The statistics (M, K), with NaN at a point where the model cannot run."""
    try:
        return problem.sample(points, Purpose.SCAN, brief=True).means
    except (BlowUpError, InputError):
        if len(points) == 1:
            return torch.full_like(problem.target[None], math.nan)
        return torch.cat([_means(problem, half) for half in points.chunk(2)])
