"""Do the particles move together?"""

from torch import Tensor

from torchswarm.observables.base import (
    Series,
    group_value,
    observable,
    of_nearest,
    particle_mean,
    ratio,
    split_missing,
    total,
)
from torchswarm.observables.shape import from_center
from torchswarm.ops import Vector
from torchswarm.trajectory import Trajectory


@observable()
def polarization(run: Trajectory) -> Series:
    """|⟨u⟩|, the length of the mean unit heading: 1 in a perfect flock."""
    u, known = split_missing(run.direction)
    return group_value(Vector(particle_mean(u.x, known).value, particle_mean(u.y, known).value).norm(), known)


@observable()
def local_alignment(run: Trajectory) -> Series:
    """⟨u_i · u_j⟩, where j is i's nearest neighbour."""
    (u, known), (other, other_known) = (
        split_missing(run.direction),
        split_missing(of_nearest(run, run.direction)),
    )
    return particle_mean(u.dot(other), known & other_known)


@observable(differentiable=False)
def spin(run: Trajectory) -> Series:
    """|⟨σ⟩|, where σ is the sign of a particle's turn: 1 if all turn the same way (Morin et al. 2015)."""
    known = ~run.turning.isnan()
    return group_value(particle_mean(run.turning.detach().sign(), known).value.abs(), known)


@observable()
def angular_momentum(run: Trajectory) -> Series:
    """|Σ r × v| / Σ |r||v| about the centre of mass: 1 in a mill (Newman and Sayama 2008, Eq. 10)."""
    momentum, largest, known = _momenta(run)
    return group_value(ratio(total(momentum, known).abs(), largest), known)


@observable()
def absolute_angular_momentum(run: Trajectory) -> Series:
    """Σ |r × v| / Σ |r||v|: also 1 in a mill that turns both ways at once (Newman and Sayama 2008, Eq. 11)."""
    momentum, largest, known = _momenta(run)
    return group_value(ratio(total(momentum.abs(), known), largest), known)


def _momenta(run: Trajectory) -> tuple[Tensor, Tensor, Tensor]:
    velocity, known = split_missing(run.velocity)
    arm = Vector.of(from_center(run)[:, : known.shape[1]])
    return arm.cross(velocity), total(arm.norm() * velocity.norm(), known), known
