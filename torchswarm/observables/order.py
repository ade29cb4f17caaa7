"""Do the particles move together?"""

import math

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.observables.base import (
    Observable,
    Series,
    group_value,
    observable,
    of_nearest,
    particle_mean,
    ratio,
    sense_of,
    split_missing,
    split_turning,
    total,
)
from torchswarm.observables.shape import from_center
from torchswarm.ops import Vector
from torchswarm.trajectory import Trajectory


@observable()
def polarization(run: Trajectory) -> Series:
    """|⟨u⟩|, the length of the mean unit heading: 1 in a perfect flock."""
    u, known = split_missing(run.direction)
    return group_value(polarization_of(u, known), known)


@observable()
def nematic_order(run: Trajectory) -> Series:
    """|⟨exp 2iθ⟩|: 1 if all move along one axis, whichever way. In 3D, the greatest eigenvalue of (3⟨uu⟩ − 1)/2."""
    u, known = split_missing(run.direction)
    if run.dimensions == 3:
        moments = torch.stack([_mean_vector(u * part, known).tensor() for part in u.parts], -1)
        return group_value(1.5 * torch.linalg.eigvalsh(moments)[..., -1].clamp(min=1 / 3) - 0.5, known)
    return group_value(polarization_of(Vector(u.x * u.x - u.y * u.y, 2 * u.x * u.y), known), known)


def polarization_of(u: Vector, chosen: Tensor) -> Tensor:
    """(B, T): |⟨u⟩| over the chosen particles."""
    return _mean_vector(u, chosen).norm()


def _mean_heading(run: Trajectory) -> Series:
    """⟨u⟩ as a complex number. Its time mean, unlike that of its length, vanishes if the flock keeps turning."""
    u, known = split_missing(run.direction)
    mean = _mean_vector(u, known)
    return group_value(mean.x, known)._replace(value=torch.complex(mean.x, mean.y))


mean_heading = Observable(_mean_heading, differentiable=True, planar=True)
"""`mean_heading(run)` is the mean unit heading, as a complex number."""


def net_polarization(run: Trajectory) -> Tensor:
    """(B,): |⟨u⟩| with the mean over particles and time alike, which is how Morin et al. 2015 define Π."""
    u, known = split_missing(run.direction)
    return _mean_vector(u, known).map(lambda part: group_value(part, known).mean()).norm()


@observable(differentiable=False, planar=True)
def axis_angle(run: Trajectory) -> Series:
    """ψ, from 0 to π/4: the angle between the mean heading and the nearest axis (Morin et al. 2015, Fig. 3d)."""
    heading, weight = mean_heading.series(run)
    return Series(((heading.angle() + math.pi / 4) % (math.pi / 2) - math.pi / 4).abs(), weight)


@observable()
def local_alignment(run: Trajectory) -> Series:
    """⟨u_i · u_j⟩, where j is i's nearest neighbour."""
    (u, known), (other, other_known) = (
        split_missing(run.direction),
        split_missing(of_nearest(run, run.direction)),
    )
    return particle_mean(u.dot(other), known & other_known)


def _neighbor_ahead(run: Trajectory) -> Series:
    """⟨u_i · e_ij⟩, where e_ij points to i's nearest neighbour: positive if that tends to be in front."""
    u, known = split_missing(run.direction)
    offset, has_neighbor = split_missing(
        run.space.separation(run.position, of_nearest(run, run.position))[:, : known.shape[1]]
    )
    return particle_mean(u.dot(offset.unit()), known & has_neighbor)


neighbor_ahead = Observable(_neighbor_ahead, differentiable=True)


@observable(differentiable=False)
def spin(run: Trajectory) -> Series:
    """|⟨σ⟩|, where σ is the sign of a particle's turn: 1 if all turn the same way (Morin et al. 2015).

    In 3D, σ is the axis of the turn.
    """
    sense, known = _mean_sense(run)
    return group_value(ops.magnitude(sense), known)


@observable(differentiable=False, planar=True)
def signed_spin(run: Trajectory) -> Series:
    """⟨σ⟩, positive for anticlockwise. The modulus of its `most_probable` value is Σ of Morin et al. 2015."""
    return group_value(*_mean_sense(run))


def _mean_sense(run: Trajectory) -> tuple[ops.Value, Tensor]:
    turning, known = split_turning(run)
    return ops.mean(total(sense_of(turning), known), known.sum(-1).to(run.position.dtype)), known


@observable()
def angular_momentum(run: Trajectory) -> Series:
    """|Σ r × v| / Σ |r||v| about the centre of mass: 1 in a mill (Newman and Sayama 2008, Eq. 10)."""
    momentum, largest, known = _momenta(run)
    return group_value(ratio(ops.magnitude(total(momentum, known)), largest), known)


@observable()
def absolute_angular_momentum(run: Trajectory) -> Series:
    """Σ |r × v| / Σ |r||v|: also 1 in a mill that turns both ways at once (Newman and Sayama 2008, Eq. 11)."""
    momentum, largest, known = _momenta(run)
    return group_value(ratio(total(ops.magnitude(momentum), known), largest), known)


def _momenta(run: Trajectory) -> tuple[ops.Value, Tensor, Tensor]:
    velocity, known = split_missing(run.velocity)
    arm = Vector.of(from_center(run)[:, : known.shape[1]])
    return arm.cross(velocity), total(arm.norm() * velocity.norm(), known), known


def _mean_vector(u: Vector, chosen: Tensor) -> Vector:
    return u.map(lambda part: particle_mean(part, chosen).value)
