"""How does each particle move?"""

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.errors import require_count
from torchswarm.observables.base import (
    Observable,
    Series,
    group_value,
    observable,
    particle_mean,
    ratio,
    sense_of,
    split_missing,
    split_turning,
    total,
)
from torchswarm.trajectory import Trajectory


@observable()
def speed(run: Trajectory) -> Series:
    """⟨|v|⟩. In a simulation v is the velocity of propulsion, without diffusion and contact forces."""
    velocity, known = split_missing(run.velocity)
    return particle_mean(velocity.norm(), known)


@observable()
def heading_persistence(run: Trajectory, lag: int = 1) -> Series:
    """⟨u(t) · u(t + lag frames)⟩. It depends on the time between frames."""
    require_count("lag", lag)
    (now, known), (later, later_known) = (
        split_missing(run.direction[:, :-lag]),
        split_missing(run.later(run.direction, lag)),
    )
    return particle_mean(now.dot(later), known & later_known)


@observable()
def curvature(run: Trajectory) -> Series:
    """|⟨dθ/dt⟩| / ⟨|v|⟩: the curvature that the paths share, 1/R on circles. Noise in the turns cancels."""
    turning, known = split_turning(run)
    speeds = split_missing(run.velocity[:, : known.shape[1]])[0].norm()
    return group_value(ratio(ops.magnitude(total(turning, known)), total(speeds, known)), known)


@observable(differentiable=False)
def halting(run: Trajectory, threshold: float | None = None) -> Series:
    """The share of particles slower than `threshold` (Newman and Sayama 2008, Eq. 9).

    The default is a fifth of the model's cruise speed, or of a recording's mean speed.
    """
    velocity, known = split_missing(run.velocity.detach())
    limit: float | Tensor
    if threshold is not None:
        limit = threshold
    else:
        limit = 0.2 * (speed.series(run).mean() if run.cruise_speed is None else run.cruise_speed)[:, None, None]
    return particle_mean((velocity.norm() < limit).to(run.position.dtype), known)


def _speed_variation(run: Trajectory, lag: int = 1) -> Series:
    """⟨|s − ⟨s⟩|⟩ / ⟨s⟩, where s is the distance covered in `lag` frames: 0 at a constant speed."""
    require_count("lag", lag)
    velocity, known = split_missing(run.displacement_over(lag))
    speeds = velocity.norm()
    mean = particle_mean(speeds, known).mean().nan_to_num()[:, None, None]
    return particle_mean(ratio((speeds - mean).abs(), mean.expand_as(speeds)), known)


def _turn_correlation(run: Trajectory, lag: int = 1) -> Series:
    """The mean product of the signs or axes of a turn and of the one `lag` frames later. Inertia raises it."""
    require_count("lag", lag)
    turning, known = split_turning(run)
    senses = torch.where(known[..., None], torch.stack(ops.parts_of(sense_of(turning)), -1), torch.nan)
    products = (senses[:, :-lag] * run.later(senses, lag)).sum(-1)
    return particle_mean(products, ~products.isnan())


speed_variation = Observable(_speed_variation, differentiable=True)
turn_correlation = Observable(_turn_correlation, differentiable=False)
