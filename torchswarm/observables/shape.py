"""How are the particles arranged?"""

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.devices import sum_by
from torchswarm.observables.base import (
    Series,
    group_value,
    observable,
    of_nearest,
    particle_mean,
    split_missing,
)
from torchswarm.ops import Vector
from torchswarm.space import Periodic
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


@observable()
def system_radius(run: Trajectory) -> Series:
    """S: the greatest distance from the centre of mass (Shea and Stark 2025, Eq. A1)."""
    return group_value(torch.where(run.present, Vector.of(from_center(run)).norm(), 0.0).amax(-1), run.present)


def from_center(run: Trajectory, labels: Tensor | None = None) -> Tensor:
    """(B, T, N, D): to each particle from the centre of mass of the swarm, or of its cluster in `labels`.

    In a periodic box, the circular mean finds the group, and the plain mean about that point is its centre.
    Entries of missing particles mean nothing.
    """
    position, space = run.position.nan_to_num(), run.space

    def mean(vectors: Tensor) -> Tensor:
        if labels is None:
            return torch.stack([particle_mean(part, run.present).value for part in vectors.unbind(-1)], -1)[:, :, None]
        size = cluster_sums(torch.ones_like(vectors[..., 0]), labels)
        means = (ops.mean(cluster_sums(part, labels), size) for part in vectors.unbind(-1))
        return torch.stack([part.gather(-1, labels.clamp(min=0)) for part in means], -1)

    if isinstance(space, Periodic):
        scale = position.new_tensor(space.size) / ops.TAU
        sin, cos = ops.sincos(position.detach() / scale)
        position = space.separation(mean(sin).atan2(mean(cos)) * scale, position)
    return position - mean(position)


def cluster_sums(values: Tensor, labels: Tensor) -> Tensor:
    """(B, T, N): entry c is the sum over cluster c, or zero if there is no such cluster."""
    firsts = torch.arange(0, labels.numel(), labels.shape[-1], device=labels.device).view(*labels.shape[:-1], 1)
    index, members = firsts + labels.clamp(min=0), torch.where(labels >= 0, values, 0)
    return sum_by(index.flatten(), members.flatten(), labels.numel()).view(labels.shape)
