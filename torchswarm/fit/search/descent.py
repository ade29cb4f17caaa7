"""From a rough start to the nearest minimum of the misfit, on as few replicas as will do.

These are Gauss–Newton steps in a trust region. The Jacobian comes from differences as wide as that region, which see
through noise and small bumps (implicit filtering: Kelley, SIAM 2011).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.search.estimators.differences import beside
from torchswarm.fit.search.gauss_newton import Linear, full_step
from torchswarm.fit.search.glance import Glance

Look = Callable[[Tensor, int], Glance]
"""Runs so many replicas at each of some points, with new noise at each call."""

RADII = (0.03, 1.2)
"""The range of the trust region's half-width, in the parameters' coordinates."""
ROUNDS = 14
PATIENCE, GAIN = 3, 0.8
"""A descent ends after so many rounds that did not bring the misfit down to that share."""
SAME = 0.25
"""Points are taken for one if no coordinate differs by more."""


def descend(
    look: Look, free: FreeParameters, point: Tensor, radius: float, sizes: tuple[int, int], known: Sequence[Tensor]
) -> Tensor:
    """Where the descent ends. It stops early if it comes to a minimum that is `known`.

    `sizes` are the replicas that it begins with, and the most that it takes where noise hides the way.
    """
    (replicas, most), record, idle = sizes, math.inf, 0
    for _ in range(ROUNDS):
        if any(same(point, one) for one in known):
            break
        points = torch.cat([point[None], *beside(free, point, torch.full_like(point, radius))])
        seen = look(points, replicas)
        misfit = seen.misfits()[0].item()
        record, idle = (misfit, 0) if misfit < GAIN * record else (record, idle + 1)
        if misfit == math.inf or idle >= PATIENCE:
            break
        noise = seen.aim.compressed_error(seen.stderr, seen.means).square().nanmedian(0).values
        sought = seen.aim.compressed_error(seen.aim.precision, seen.aim.target).square()
        squares = seen.residuals()[0].square()
        if (squares / sought).mean() < 1 and (noise / sought).max() < 2:
            break
        if (squares / (sought + noise)).mean() < 3 and (noise / sought).max() > 1:  # noise hides the way on
            if replicas >= most:
                break
            replicas, record = min(4 * replicas, most), math.inf
        step = _step(look, free, points, seen, sought + noise, radius, replicas)
        if step is None:
            radius /= 2.5
        else:
            point, radius = point + step, min(max(step.abs().max().item(), radius / 2), 1.5 * radius)
        radius = min(max(radius, RADII[0]), RADII[1])
    return point


def same(one: Tensor, other: Tensor) -> bool:
    return bool((one - other).abs().max() < SAME)


def _step(
    look: Look, free: FreeParameters, points: Tensor, seen: Glance, variance: Tensor, radius: float, replicas: int
) -> Tensor | None:
    """The best of a few steps from the first of the `points`, if a fresh run shows that it helps."""
    point, residuals = points[0], seen.residuals()
    failed = residuals.isnan().any(1, keepdim=True)  # such a side is left out of the differences
    points, residuals = points.where(~failed, point), residuals.where(~failed, residuals[0])
    (above, below), (higher, lower) = points[1:].chunk(2), residuals[1:].chunk(2)
    jacobian = (higher - lower).T / (above - below).diagonal().clamp(min=1e-9)
    # A statistic counts for less where a straight line describes it badly. That widens narrow, curved valleys.
    bend = (higher - residuals[0] - (above - point) @ jacobian.T).square().mean(0)
    errors = (variance + bend).sqrt()

    linear = Linear(residuals[0] / errors, jacobian / errors[:, None])
    sharpened = Linear(*(10 * part for part in linear))  # the trust region takes the place of damping
    trials = [point + full_step(sharpened, free.low - point, free.high - point, k * radius) for k in (2.0, 0.6)]
    trials.append(points[(residuals / errors).square().sum(1).argmin()].clone())
    distinct = [point]
    for trial in trials:
        free.project(trial, point)
        if all((trial - other).abs().max() > 0.02 * radius for other in distinct):
            distinct.append(trial)
    if len(distinct) == 1:
        return None
    fresh = (look(torch.stack(distinct), replicas).residuals() / errors).square().sum(1).nan_to_num(math.inf)
    best = int(fresh.argmin())
    return distinct[best] - point if best else None
