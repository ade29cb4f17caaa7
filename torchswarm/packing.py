"""Places for the particles of a start: scattered, packed into a cluster, or on a lattice that spans the space.

`spacing` has the shape (B, N), and particles stay a `diameter` apart. Each layout gives (B, N, D), in float64.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.errors import InputError
from torchswarm.neighbors import radius_graph
from torchswarm.noise import Noise
from torchswarm.ops import Vector
from torchswarm.space import Circle, Open, Periodic, Rectangle, Space

ROW_HEIGHT = math.sqrt(3) / 2
CELL = {2: ROW_HEIGHT, 3: math.sqrt(0.5)}
"""The area or volume of one site of a close-packed lattice, in which neighbours are 1 apart."""
MOST_TRIES, MOST_SITES = 5000, 3e7
RETRY_STREAM = 64


def scattered(diameter: float, space: Space, noise: Noise, spacing: Tensor) -> Tensor:
    """Uniformly. In open space, a square or a cube is filled at the `spacing`."""
    if isinstance(space, Circle) and not space.shapes:
        offset = noise.direction() * (space.radius * noise.uniform().sqrt())
        return pushed_apart((offset + center_of(space)).tensor(), diameter, space)
    side = spacing * (math.sqrt if space.dimensions == 2 else math.cbrt)(spacing.shape[1])
    sides = (side,) * space.dimensions if isinstance(space, Open) else space.size

    def anywhere(draws: Iterable[Tensor]) -> Vector:
        return Vector(*(side * (draw - 0.5) for side, draw in zip(sides, draws, strict=False))) + center_of(space)

    point = anywhere([noise.uniform() for _ in sides])
    for attempt in range(MOST_TRIES):
        wall = space.wall(point)
        if wall is None or not (outside := wall.distance < 0).any():
            return pushed_apart(point.tensor(), diameter, space)
        # From streams of their own, so that the number of tries in one replica changes no draw in another.
        point = ops.where(outside, anywhere(noise.stream(RETRY_STREAM + attempt)), point)
    raise InputError(f"{space} leaves next to no room for particles. Make its obstacles smaller.")


def packed(diameter: float, space: Space, spacing: Tensor, aspect: float = 1.0) -> Tensor:
    """The sites of a close-packed lattice nearest to the centre, squeezed if the space is too small for them."""
    count = spacing.shape[1]
    if space.shapes:
        rows = {one: _among_walls(diameter, space, count, one, aspect) for one in spacing[:, 0].tolist()}
        return torch.stack([rows[one] for one in spacing[:, 0].tolist()])
    ball = math.pi * (space.dimensions + 1) / 3
    half_width = (count * CELL[space.dimensions] / ball / aspect) ** (1 / space.dimensions) + 2
    sites = _innermost(_sites([half_width * aspect, *[half_width] * (space.dimensions - 1)]), count, aspect)
    boxed = isinstance(space, Periodic | Rectangle)
    reach = sites.abs().amax(0) if boxed else sites.norm(dim=-1).max()
    spacing = spacing.clamp(max=(sites.new_tensor(space.size) / (2 * reach + 1)).min())
    if spacing.min() < diameter:
        raise crowded(count, space)
    return (Vector.of(sites) * spacing + center_of(space)).tensor()


def spanning(diameter: float, space: Space, spacing: Tensor) -> Tensor:
    """A close-packed lattice, as wide as the space allows."""
    count = spacing.shape[1]
    if space.shapes:
        widest = 1.2 * (space.volume() / count / CELL[space.dimensions]) ** (1 / space.dimensions)
        return packed(diameter, space, torch.full_like(spacing, max(widest, diameter)))
    if not isinstance(space, Periodic | Rectangle):
        return packed(diameter, space, spacing if isinstance(space, Open) else torch.full_like(spacing, space.size[0]))
    points, closest = (_triangular if space.dimensions == 2 else _face_centered)(space.size, count)
    if closest < diameter:
        raise crowded(count, space)
    return (points + Vector(*space.corner)).tensor().expand(len(spacing), -1, -1)


def pushed_apart(position: Tensor, diameter: float, space: Space) -> Tensor:
    """Move overlapping particles off each other until none is left."""
    if not diameter:
        return position
    if position.shape[1] * diameter**space.dimensions * CELL[space.dimensions] > math.prod(space.size):
        raise crowded(position.shape[1], space)
    for _ in range(2000):
        i, j = radius_graph(position, diameter, space)
        if len(i) == 0:
            return position
        points = position.flatten(0, 1)
        away = Vector.of(space.separation(points[j], points[i]))
        push = away.unit() * (0.5 * (1.02 * diameter - away.norm()))
        moved, start = Vector.of(points.index_add(0, i, push.tensor())), Vector.of(points)
        placed = space.travel(start, moved - start, start) if space.shapes else space.place(moved, start)
        position = placed.position.tensor().view_as(position)
    raise crowded(position.shape[1], space)


def center_of(space: Space) -> Vector:
    return Vector.zero(space.dimensions) if isinstance(space, Open) else Vector(*space.center)


def crowded(particles: int, space: Space) -> InputError:
    return InputError(
        f"this start cannot fit {particles} {'disks' if space.dimensions == 2 else 'spheres'} into {space} without "
        "overlap. Use fewer particles, a larger space, or the start 'lattice'."
    )


def _triangular(size: tuple[float, ...], count: int) -> tuple[Vector, float]:
    """Sites that fill a box, with their vacancies spread evenly, and the least distance between two."""
    width, height = size
    rows = 2 * max(1, round(math.sqrt(count * height / width / ROW_HEIGHT) / 2))  # even, to close the box
    columns = -(-count // rows)
    site = torch.arange(count, dtype=torch.float64) * (rows * columns) // count
    row, column = site // columns, site % columns
    points = Vector((column + 0.25 + 0.5 * (row % 2)) * width / columns, (row + 0.5) * height / rows)
    return points, min(width / columns, math.hypot(width / columns / 2, height / rows), 2 * height / rows)


def _face_centered(size: tuple[float, ...], count: int) -> tuple[Vector, float]:
    """The same in 3D, where each cell of the lattice has four sites."""
    cells = [max(1, int(side * (count / 4 / math.prod(size)) ** (1 / 3))) for side in size]
    while 4 * math.prod(cells) < count:
        cells[max(range(3), key=lambda axis: size[axis] / cells[axis])] += 1
    index = torch.cartesian_prod(*(torch.arange(2 * along) for along in cells))
    index, step = index[index.sum(1) % 2 == 0], [side / (2 * along) for side, along in zip(size, cells, strict=True)]
    points = (index[torch.arange(count) * len(index) // count].double() + 0.5) * torch.tensor(step, dtype=torch.float64)
    return Vector.of(points), min(2 * min(step), math.hypot(*sorted(step)[:2]))


def _sites(half: list[float]) -> Tensor:
    """(M, D): a close-packed lattice with a site at the origin, out to at least `half` along each axis."""
    steps = (1.0, ROW_HEIGHT) if len(half) == 2 else (CELL[3],) * 3
    ends = [int(one / step) + 1 for one, step in zip(half, steps, strict=True)]
    index = torch.cartesian_prod(*(torch.arange(-end, end + 1) for end in ends)).double()
    if len(half) == 3:
        return index[index.sum(1) % 2 == 0] * CELL[3]
    column, row = index.T
    return torch.stack([column + 0.5 * (row % 2), row * ROW_HEIGHT], -1)


def _innermost(sites: Tensor, count: int, aspect: float) -> Tensor:
    distances = (sites[:, 0] / aspect) ** 2 + (sites[:, 1:] ** 2).sum(1)
    return sites[distances.argsort(stable=True)[:count]]


def _among_walls(diameter: float, space: Space, count: int, spacing: float, aspect: float) -> Tensor:
    """(N, D): the free sites nearest to the one that is nearest to the centre, on a lattice that shrinks to fit."""
    center, size = (torch.tensor(one, dtype=torch.float64) for one in (space.center, space.size))
    while spacing >= diameter:
        if (size / spacing + 3).prod() > MOST_SITES:
            raise InputError(f"{space} is too large to find a cluster's place among its walls. Use the start 'random'.")
        sites = _sites((size / spacing / 2).tolist()) * spacing
        wall = space.wall(Vector.of(sites + center))
        assert wall is not None
        sites = sites[(wall.distance > spacing / 4) & (2 * sites.abs() <= size - spacing).all(1)]
        if len(sites) >= count:
            seed = _innermost(sites, 1, 1.0)
            return _innermost(sites - seed, count, aspect) + seed + center
        spacing *= 0.97
    raise crowded(count, space)
