"""Where in its flock is each particle, and how does the motion vary from place to place?"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.devices import on_host, widened
from torchswarm.errors import InputError, require_count
from torchswarm.observables.base import particle_mean, require_plane, split_missing, total
from torchswarm.observables.clusters import largest_members
from torchswarm.observables.curves import Curve, binned
from torchswarm.observables.shape import cluster_sums, from_center
from torchswarm.ops import Vector
from torchswarm.trajectory import Trajectory

SECTORS = ("core", "head", "tail", "sides")


def sectors(run: Trajectory) -> dict[str, Tensor]:
    """Which particles (B, T, N) are in the flock's core, head, tail and sides (Grégoire, Chaté and Tu 2003, Fig. 4).

    With R the root mean square distance from the centre, the core lies within R/4. The others lie beyond R, in
    cones of opening π/4 about the direction of motion, its opposite, and the two at right angles to it.
    """
    place, _, inside = _in_flock_frame(run, run.present)
    distance = place.norm()
    size = particle_mean(distance.square(), inside).value.sqrt()[..., None]
    outer, edge = inside & (distance > size), math.cos(math.pi / 8) * distance
    cones = (outer & (along > edge) for along in (place.x, -place.x, place.y.abs()))
    return dict(zip(SECTORS, (inside & (distance < size / 4), *cones), strict=True))


def leaders(run: Trajectory, share: float = 0.05, distance: float | None = None) -> Tensor:
    """Which particles (B, T, N) make up the foremost `share` of the largest cluster, along its mean heading."""
    if not 0 < share <= 1:
        raise InputError(f"the share of leaders is above 0 and at most 1, not {share}.")
    place, _, inside = _in_flock_frame(run, largest_members(run, distance))
    rank = torch.where(inside, -place.x, math.inf).argsort(stable=True).argsort()
    return rank < (share * widened(inside.sum(-1, keepdim=True))).round().clamp(min=1) * inside.any(-1, keepdim=True)


def relative_heading(run: Trajectory, distance: float | None = None) -> Tensor:
    """(B, T, N): the angle from the largest cluster's mean heading to each member's. NaN for the others."""
    _, heading, inside = _in_flock_frame(run, largest_members(run, distance))
    return torch.where(inside & (heading.norm() > 0), heading.angle(), torch.nan)


@on_host
def orientation_profile(run: Trajectory, bins: int = 11, slices: int = 12, distance: float | None = None) -> Curve:
    """The heading across a worm, from its right edge at −1 to its left edge at 1 (Shea and Stark 2025, Fig. 6).

    A worm bends, so the largest cluster is cut into `slices` along its mean heading. Places and angles are
    taken from each slice's own centre and mean heading. Edges that turn inward give a falling curve.
    """
    require_plane(run, "orientation_profile")
    require_count("bins", bins)
    require_count("slices", slices)
    place, heading, inside = _in_flock_frame(run, largest_members(run, distance))
    inside = inside & (heading.norm() > 0)
    front, back = (torch.where(inside, side * place.x, 0.0).amax(-1, keepdim=True) for side in (1, -1))
    slices = min(slices, run.particles)
    labels = ((place.x + back) / (front + back).clamp(min=1e-30) * slices).long().clamp(0, slices - 1)
    size = cluster_sums(inside.to(place.x), labels)

    def of_slice(vector: Vector) -> Vector:
        means = (ops.mean(cluster_sums(part * inside, labels), size) for part in (vector.x, vector.y))
        return Vector(*(mean.gather(-1, labels) for mean in means))

    along = of_slice(heading).unit()
    across = along.cross(place - of_slice(place)) * inside
    half_width = torch.zeros_like(across).scatter_reduce(-1, labels, across.abs(), "amax").gather(-1, labels)
    edges = torch.linspace(-1, 1, bins + 1)
    curve = binned(across / half_width, along.angle_to(heading), inside & (half_width > 0), edges)
    return curve._replace(reach=run.frames - inside.shape[1])


def tangential_speeds(run: Trajectory) -> tuple[Tensor, Tensor]:
    """Each particle's distance from the centre and its speed around it, both (B, T, N), or NaN.

    The sense in which most particles turn is positive (Newman and Sayama 2008, Fig. 3).
    """
    require_plane(run, "tangential_speeds")
    velocity, known = split_missing(run.velocity.detach())
    arm = Vector.of(from_center(run).detach()[:, : known.shape[1]])
    around = arm.unit().cross(velocity)
    around = torch.where(total(around.sign(), known)[..., None] < 0, -around, around)
    return torch.where(known, arm.norm(), torch.nan), torch.where(known, around, torch.nan)


def tangential_profile(run: Trajectory, edges: Sequence[float] | Tensor) -> Curve:
    """The mean of `tangential_speeds` in rings between these distances."""
    radius, around = tangential_speeds(run)
    return binned(radius, around, ~radius.isnan(), edges)._replace(reach=run.frames - radius.shape[1])


def _in_flock_frame(run: Trajectory, members: Tensor) -> tuple[Vector, Vector, Tensor]:
    """Places and headings, with the origin at the members' centre and x along their mean heading, and the members.

    In 3D, y is the distance from that axis.
    """
    heading, known = split_missing(run.direction.detach())
    place = Vector.of(from_center(run, members.long() - 1).detach()[:, : known.shape[1]])
    members = members[:, : known.shape[1]]
    ahead = total(heading, members).map(lambda part: part[..., None]).unit()
    ahead = Vector(torch.where(ahead.norm() > 0, ahead.x, 1.0), ahead.y, ahead.z)

    def in_frame(vector: Vector) -> Vector:
        across = ahead.cross(vector)
        return Vector(ahead.dot(vector), across.norm() if isinstance(across, Vector) else across)

    return in_frame(place), in_frame(heading), members
