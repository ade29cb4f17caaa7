"""How are the particles arranged?"""

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.observables.base import Series, group_value, observable, of_nearest, particle_mean, split_missing
from torchswarm.ops import Vector
from torchswarm.space import Periodic, Space
from torchswarm.trajectory import Trajectory


@observable()
def nearest_neighbor_distance(run: Trajectory) -> Series:
    """The mean distance to the nearest other particle."""
    offset, known = split_missing(run.space.separation(run.position, of_nearest(run, run.position)))
    return particle_mean(offset.norm(), known)


@observable()
def spread(run: Trajectory) -> Series:
    """The mean distance from the centre of mass: δr of Morin et al. 2015. A uniform square box gives 0.38 L."""
    return group_value(particle_mean(Vector.of(from_center(run)).norm(), run.present).value, run.present)


def from_center(run: Trajectory) -> Tensor:
    """(B, T, N, 2): from the centre of mass to each particle. Entries of missing particles mean nothing."""
    position = run.position.nan_to_num()
    return run.space.separation(center_of_mass(position, run.present, run.space)[..., None, :], position)


def center_of_mass(position: Tensor, members: Tensor, space: Space) -> Tensor:
    """The centre (..., 2) of the `members` (..., N) of `position` (..., N, 2).

    In a periodic box, the circular mean finds the swarm, and the plain mean about that point is its centre.
    """

    def mean(vectors: Tensor) -> Tensor:
        return torch.stack([particle_mean(part, members).value for part in vectors.unbind(-1)], -1)

    if not isinstance(space, Periodic):
        return mean(position)
    scale = position.new_tensor(space.size) / ops.TAU
    sin, cos = ops.sincos(position.detach() / scale)
    guess = mean(sin).atan2(mean(cos)) * scale
    return guess + mean(space.separation(guess[..., None, :], position))
