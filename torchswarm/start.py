"""Starting states. A replica's start depends on the seed and on its own index, not on the batch.

Each of the named starts takes `(model, space, particles, replicas=1, seed=0, dtype=torch.float32, device=None)`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchswarm import resources
from torchswarm.errors import InputError, require_count
from torchswarm.models import Model
from torchswarm.neighbors import radius_graph
from torchswarm.noise import Noise, start_noise
from torchswarm.ops import Vector
from torchswarm.space import Circle, Open, Periodic, Space
from torchswarm.state import State, noise_keys
from torchswarm.trajectory import Trajectory

ROW_HEIGHT = math.sqrt(3) / 2
WORM_ASPECT = 10.0
START_BYTES = 300
"""For each particle, while a start is built."""


class Start(Protocol):
    def __call__(
        self,
        model: Model,
        space: Space,
        particles: int,
        replicas: int = 1,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
    ) -> State: ...


Layout = Callable[[Model, Space, Noise, Tensor], tuple[Tensor, ...]]
"""(model, space, noise, the model's spacing as (B, N)) → positions (B, N, 2), headings (B, N), and perhaps turns."""

STARTS: dict[str, Start] = {}


def _start(layout: Layout) -> Start:
    def build(
        model: Model,
        space: Space,
        particles: int,
        replicas: int = 1,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
    ) -> State:
        require_count("particles", particles)
        require_count("replicas", replicas)
        model.check(replicas)
        resources.require_memory(
            START_BYTES * replicas * particles, "Lower particles or replicas.", torch.device("cpu")
        )
        noise = start_noise(*noise_keys(seed, replicas), particles)
        law = model.bound(lambda value: value.detach().cpu().double().reshape(-1, 1))
        spacing, cruise_speed = (
            torch.as_tensor(scale, dtype=torch.float64).expand(replicas, particles)
            for scale in (law.spacing(particles), law.between(model.species_index(particles)).cruise_speed())
        )
        position, heading, *turn = layout(model, space, noise, spacing)
        position = space.wrap(position.to(dtype))[0] if isinstance(space, Periodic) else position.to(dtype)
        state = State.of(position, heading, cruise_speed * model.start_speed(noise.uniform()), seed)
        return (state.replace(turn=turn[0].to(dtype)) if turn else state).to(device)

    build.__name__, build.__doc__ = layout.__name__, layout.__doc__
    STARTS[layout.__name__] = build
    return build


@_start
def random(model: Model, space: Space, noise: Noise, spacing: Tensor) -> tuple[Tensor, Tensor]:
    """Uniform positions and random headings. In open space, a square at the model's spacing is filled."""
    return _scattered(model, space, noise, spacing), noise.angle()


@_start
def aligned(model: Model, space: Space, noise: Noise, spacing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Uniform positions, one heading and one spin: mixed spins leave long-lived domains in Morin's model."""
    position, turn = _scattered(model, space, noise, spacing), torch.full_like(spacing, model.dt.item())
    return position, noise.angle()[:, :1].expand_as(spacing), turn


@_start
def lattice(model: Model, space: Space, noise: Noise, spacing: Tensor) -> tuple[Tensor, Tensor]:
    """A triangular lattice that spans the space, with random headings."""
    if isinstance(space, Open | Circle):
        spread = spacing if isinstance(space, Open) else torch.full_like(spacing, space.size[0])
        return _packed(model, space, spread), noise.angle()
    (width, height), count = space.size, spacing.shape[1]
    rows = 2 * max(1, round(math.sqrt(count * height / width / ROW_HEIGHT) / 2))  # even, to close the box
    columns = -(-count // rows)
    if min(width / columns, math.hypot(width / columns / 2, height / rows), 2 * height / rows) < model.diameter:
        raise _crowded(count, space)
    site = torch.arange(count, dtype=torch.float64) * (rows * columns) // count  # spreads the vacancies
    row, column = site // columns, site % columns
    x, y = (column + 0.25 + 0.5 * (row % 2)) * width / columns, (row + 0.5) * height / rows
    return (Vector(x, y) + Vector(*space.corner)).tensor().expand(len(spacing), -1, -1), noise.angle()


@_start
def cluster(model: Model, space: Space, noise: Noise, spacing: Tensor) -> tuple[Tensor, Tensor]:
    """A hexagonally packed disc with random headings."""
    return _packed(model, space, spacing), noise.angle()


@_start
def aligned_cluster(model: Model, space: Space, noise: Noise, spacing: Tensor) -> tuple[Tensor, Tensor]:
    """A hexagonally packed disc with one heading."""
    return _packed(model, space, spacing), noise.angle()[:, :1].expand_as(spacing)


@_start
def aster(model: Model, space: Space, noise: Noise, spacing: Tensor) -> tuple[Tensor, Tensor]:
    """A hexagonally packed disc in which all particles face the centre."""
    position = _packed(model, space, spacing)
    return position, Vector.of(position.mean(1, keepdim=True) - position).angle()


@_start
def worm(model: Model, space: Space, noise: Noise, spacing: Tensor) -> tuple[Tensor, Tensor]:
    """A hexagonally packed ellipse, ten times as long as it is wide, that heads along its length."""
    return _packed(model, space, spacing, WORM_ASPECT), torch.zeros_like(spacing)


@_start
def line(model: Model, space: Space, noise: Noise, spacing: Tensor) -> tuple[Tensor, Tensor]:
    """A hexagonally packed band that closes on itself round a periodic box, and heads along its length."""
    if not isinstance(space, Periodic):
        raise InputError(f"the start 'line' goes round a periodic box, and {space} is none. Try the start 'worm'.")
    (width, height), site = space.size, torch.arange(spacing.shape[1], dtype=torch.float64)
    columns = (width / spacing).floor().clamp(1, len(site))
    row, rows = site // columns, (len(site) / columns).ceil()
    rise = torch.minimum(spacing * ROW_HEIGHT, height / (rows + 1))
    if torch.hypot(rise, width / columns / 2).min() < model.diameter:
        raise _crowded(len(site), space)
    x, y = (site % columns + 0.25 + 0.5 * (row % 2)) * width / columns, height / 2 + (row - (rows - 1) / 2) * rise
    return Vector(x, y).tensor(), torch.zeros_like(spacing)


def from_recording(model: Model, recording: Trajectory, frames: Sequence[int], seed: int = 0) -> State:
    """One replica for each of `frames` of a recording, moving as in the step that led to that frame.

    An individual that is missing there is put between its last and its next sighting.
    """
    path = recording.unwrapped()[0].detach().cpu().numpy().copy()
    time = np.arange(recording.frames)
    for track, seen in zip(path.transpose(1, 0, 2), recording.present[0].cpu().numpy().T, strict=True):
        if not seen.any():
            raise InputError("an individual of the recording is never seen. Remove it.")
        track[:] = np.column_stack([np.interp(time, time[seen], part[seen]) for part in track.T])
    points, at, space = torch.from_numpy(path), torch.tensor(frames), recording.space
    wall = space.wall(Vector.of(points))
    if wall is not None and wall.distance.min() < -0.02 * max(space.size):  # tracking noise may cross it a little
        raise InputError(
            f"the recording reaches {-wall.distance.min():.3g} outside {space}. Check its size and center."
        )
    after = at.clamp(min=1).clamp(max=recording.frames - 1)
    step = Vector.of(points[after] - points[(after - 1).clamp(min=0)])
    any_heading = start_noise(*noise_keys(seed, len(at)), recording.particles).angle()
    heading = torch.where(step.norm() > 0, step.angle(), any_heading)
    if recording.heading is not None:
        own = recording.heading[0, at].detach().cpu()
        heading = torch.where(own.isnan(), heading, own)
    position = space.place(Vector.of(points[at]), heading).position.tensor()
    return State.of(
        _pushed_apart(position, 0.97 * model.diameter, space), heading, step.norm() / recording.interval, seed
    )


def _scattered(model: Model, space: Space, noise: Noise, spacing: Tensor) -> Tensor:
    if isinstance(space, Circle):
        offset = noise.direction() * (space.radius * noise.uniform().sqrt())
    else:
        side = spacing * math.sqrt(spacing.shape[1])
        width, height = (side, side) if isinstance(space, Open) else space.size
        offset = Vector(width * (noise.uniform() - 0.5), height * (noise.uniform() - 0.5))
    return _pushed_apart((offset + _center(space)).tensor(), model.diameter, space)


def _pushed_apart(position: Tensor, diameter: float, space: Space) -> Tensor:
    """Move overlapping disks off each other until none is left."""
    if not diameter:
        return position
    if position.shape[1] * diameter**2 * ROW_HEIGHT > math.prod(space.size):
        raise _crowded(position.shape[1], space)
    for _ in range(2000):
        i, j = radius_graph(position, diameter, space)
        if len(i) == 0:
            return position
        points = position.reshape(-1, 2)
        away = Vector.of(space.separation(points[j], points[i]))
        push = away.unit() * (0.5 * (1.02 * diameter - away.norm()))
        moved = Vector.of(points.index_add(0, i, push.tensor()))
        position = space.place(moved, torch.zeros_like(moved.x)).position.tensor().view_as(position)
    raise _crowded(position.shape[1], space)


def _packed(model: Model, space: Space, spacing: Tensor, aspect: float = 1.0) -> Tensor:
    """The sites of a triangular lattice nearest to the centre, squeezed if the space is too small for them."""
    count = spacing.shape[1]
    half_width = math.sqrt(count * ROW_HEIGHT / math.pi / aspect) + 2
    columns, rows = int(half_width * aspect) + 1, int(half_width / ROW_HEIGHT) + 1
    column, row = torch.cartesian_prod(torch.arange(-columns, columns + 1), torch.arange(-rows, rows + 1)).double().T
    sites = torch.stack([column + 0.5 * (row % 2), row * ROW_HEIGHT], -1)
    sites = sites[((sites[:, 0] / aspect) ** 2 + sites[:, 1] ** 2).argsort(stable=True)[:count]]

    reach = sites.norm(dim=-1).max() if isinstance(space, Circle) else sites.abs().amax(0)
    spacing = spacing.clamp(max=(sites.new_tensor(space.size) / (2 * reach + 1)).min())
    if spacing.min() < model.diameter:
        raise _crowded(count, space)
    return (Vector.of(sites) * spacing + _center(space)).tensor()


def _center(space: Space) -> Vector:
    return Vector(0.0, 0.0) if isinstance(space, Open) else Vector(*space.center)


def _crowded(particles: int, space: Space) -> InputError:
    return InputError(
        f"this start cannot fit {particles} disks into {space} without overlap. "
        "Use fewer particles, a larger space, or the start 'lattice'."
    )
