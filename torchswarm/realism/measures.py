"""What is compared: one fixed set of distributions and time correlations, whatever made the tracks.

The frames of a run are one *step* apart here. Each measure gives a value (B, T, N) for every individual, or (B, T, 1)
for the group, with NaN where it is unknown. That of a correlation is a vector (B, T, N, D).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchswarm.observables.base import of_nearest
from torchswarm.observables.walls import nearest_wall
from torchswarm.space import Periodic
from torchswarm.trajectory import Trajectory
from torchswarm.units import ANGLE, LENGTH, SPEED

TRAVEL = 10
"""The steps over which the distance that an individual covers is taken."""


class Motion:
    """What several measures share."""

    def __init__(self, run: Trajectory) -> None:
        self.run = run

    def padded(self, vectors: Tensor) -> Tensor:
        """With NaN for the last frames, which have no later ones."""
        return functional.pad(vectors, (0, 0, 0, 0, 0, self.run.frames - vectors.shape[1]), value=torch.nan)

    def later(self, vectors: Tensor, steps: int = 1) -> Tensor:
        return self.padded(self.run.later(vectors, steps))

    @cached_property
    def speed(self) -> Tensor:
        return self.padded(self.run.displacement).norm(dim=-1, keepdim=True) / self.run.interval

    @cached_property
    def heading(self) -> Tensor:
        return self.padded(self.run.direction)

    @cached_property
    def to_neighbor(self) -> Tensor:
        return self.run.space.separation(self.run.position, of_nearest(self.run, self.run.position))

    @cached_property
    def from_center(self) -> Tensor | None:
        """A periodic box has no centre."""
        position = self.run.position
        return None if isinstance(self.run.space, Periodic) else position - position.nanmean(2, keepdim=True)

    def of_group(self, vectors: Tensor) -> Tensor:
        """The length of the group's mean, in frames that show two or more individuals."""
        several = vectors[..., 0].isfinite().sum(2, keepdim=True) > 1
        return vectors.nanmean(2, keepdim=True).norm(dim=-1).where(several, torch.nan)


class Measure(NamedTuple):
    """`of` gives None where the space has no such measure. A `size` is one whose mean no fair model doubles."""

    title: str
    unit: str
    of: Callable[[Motion], Tensor | None]
    size: bool = False


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True)


def _degrees(one: Tensor, other: Tensor) -> Tensor:
    """Between unit vectors. Unlike the arc cosine, this resolves small angles."""
    return 2 * torch.atan2((one - other).norm(dim=-1), (one + other).norm(dim=-1)).rad2deg()


def _cross(one: Tensor, other: Tensor) -> Tensor:
    """In the plane, it has one component."""
    if one.shape[-1] == 3:
        return torch.linalg.cross(one, other)
    return one[..., :1] * other[..., 1:] - one[..., 1:] * other[..., :1]


def _travel(motion: Motion) -> Tensor | None:
    return motion.padded(motion.run.displacement_over(TRAVEL)).norm(dim=-1) if motion.run.frames > TRAVEL else None


def _climb(motion: Motion) -> Tensor | None:
    return motion.heading[..., 2].abs().clamp(max=1).asin().rad2deg() if motion.run.dimensions == 3 else None


def _center_distance(motion: Motion) -> Tensor | None:
    if motion.from_center is None:
        return None
    return motion.from_center.norm(dim=-1).where(motion.run.nearest >= 0, torch.nan)


def _rotation(motion: Motion) -> Tensor | None:
    return None if motion.from_center is None else motion.of_group(_cross(_unit(motion.from_center), motion.heading))


def _wall_distance(motion: Motion) -> Tensor | None:
    wall, known = nearest_wall(motion.run)
    return wall.distance.where(known, torch.nan) if motion.run.space.walled else None


def _wall_angle(motion: Motion) -> Tensor | None:
    return _degrees(motion.heading, -nearest_wall(motion.run)[0].inward.tensor()) if motion.run.space.walled else None


DISTRIBUTIONS = {
    "speed": Measure("speed", SPEED, lambda m: m.speed[..., 0], size=True),
    "speed_change": Measure("change of speed in a step", SPEED, lambda m: (m.later(m.speed) - m.speed).abs()[..., 0]),
    "turn": Measure("turn in a step", ANGLE, lambda m: _degrees(m.heading, m.later(m.heading))),
    "travel": Measure(f"distance covered in {TRAVEL} steps", LENGTH, _travel, size=True),
    "climb": Measure("angle of climb or dive", ANGLE, _climb),
    "neighbor_distance": Measure("neighbour distance", LENGTH, lambda m: m.to_neighbor.norm(dim=-1), size=True),
    "neighbor_bearing": Measure("neighbour's bearing", ANGLE, lambda m: _degrees(m.heading, _unit(m.to_neighbor))),
    "neighbor_heading": Measure(
        "neighbour's relative heading", ANGLE, lambda m: _degrees(m.heading, of_nearest(m.run, m.heading))
    ),
    "center_distance": Measure("distance from the group's centre", LENGTH, _center_distance, size=True),
    "polarization": Measure("polarization", "", lambda m: m.of_group(m.heading)),
    "rotation": Measure("rotation of the group", "", _rotation),
    "wall_distance": Measure("distance to the wall", LENGTH, _wall_distance),
    "wall_angle": Measure("angle to the wall", ANGLE, _wall_angle),
}
CORRELATIONS = {
    "heading_correlation": Measure("heading correlation", "", lambda m: m.heading),
    "speed_correlation": Measure("speed correlation", "", lambda m: m.speed),
    "turn_correlation": Measure("turn correlation", "", lambda m: _cross(m.heading, m.later(m.heading))),
}
MEASURES = DISTRIBUTIONS | CORRELATIONS
