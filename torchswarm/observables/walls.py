"""How do the particles keep to the wall? In a space without one, these have no value."""

import torch
from torch import Tensor

from torchswarm.observables.base import Series, observable, particle_mean, split_missing
from torchswarm.ops import Vector
from torchswarm.space import Wall
from torchswarm.trajectory import Trajectory


@observable(needs_wall=True)
def wall_distance(run: Trajectory) -> Series:
    """The mean distance to the nearest wall."""
    wall, known = nearest_wall(run)
    return particle_mean(wall.distance, known)


@observable(needs_wall=True)
def wall_alignment(run: Trajectory) -> Series:
    """⟨cos 2φ⟩, where φ is the angle between a heading and the nearest wall: 1 along it, and −1 straight at it."""
    (wall, placed), (u, known) = nearest_wall(run), split_missing(run.direction)
    frames = known.shape[1]
    across = u.dot(wall.inward.map(lambda part: part[:, :frames]))
    return particle_mean(1 - 2 * across * across, known & placed[:, :frames])


def nearest_wall(run: Trajectory) -> tuple[Wall, Tensor]:
    """That of each particle (B, T, N), and where it is known."""
    position = Vector.of(run.position.nan_to_num())
    wall = run.space.wall(position)
    if wall is None:
        return Wall(position.x, position), torch.zeros_like(run.present)
    return wall, run.present
