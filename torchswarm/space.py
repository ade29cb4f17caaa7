"""Geometry: how far apart two particles are, and what happens at an edge.

Like the laws, the rules here are written in `ops`, so that every engine runs the same ones.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from torchswarm import ops
from torchswarm.errors import InputError
from torchswarm.ops import Value, Vector

Size = float | Sequence[float]


class Placed(NamedTuple):
    """A particle put back in its space. `crossings` counts the periodic boxes that it moved by."""

    position: Vector
    heading: Value
    crossings: Vector = Vector(0.0, 0.0)


class Wall(NamedTuple):
    """The nearest wall, as a particle sees it."""

    distance: Value
    inward: Vector


class Space:
    """The plane, or a part of it that lies in the box from `corner` to `corner + size`."""

    kind: ClassVar[str]
    walled: ClassVar[bool] = False
    corner: tuple[Value, Value] = (0.0, 0.0)
    size: tuple[Value, Value] = (math.inf, math.inf)

    def shortest(self, offset: Vector) -> Vector:
        """The shortest vector that joins two points whose coordinates differ by `offset`."""
        return offset

    def place(self, position: Vector, heading: Value) -> Placed:
        """Apply the edges to a particle that has just moved."""
        return Placed(position, heading)

    def wall(self, position: Vector) -> Wall | None:
        return None

    def separation(self, start: Tensor, end: Tensor) -> Tensor:
        """The shortest vectors from `start` to `end`, both (..., 2)."""
        return self.shortest(Vector.of(end - start)).tensor()

    def check_radius(self, radius: float) -> None:
        """Refuse a search radius at which a particle could meet two images of another."""

    def describe(self) -> dict[str, Any]:
        """The `space` section of a config that builds this space."""
        return {"kind": self.kind}

    def bound(self, numbers: Sequence[Value]) -> Self:
        """A copy whose corner and size are an engine's own four values."""
        space = copy.copy(self)
        space.corner, space.size = (numbers[0], numbers[1]), (numbers[2], numbers[3])
        return space

    @property
    def center(self) -> tuple[Value, Value]:
        return self.corner[0] + 0.5 * self.size[0], self.corner[1] + 0.5 * self.size[1]

    def __repr__(self) -> str:
        numbers = {key: np.atleast_1d(value) for key, value in self.describe().items() if key != "kind"}
        texts = {key: ", ".join(f"{number:g}" for number in value) for key, value in numbers.items()}
        arguments = (f"{key}=({text})" if "," in text else f"{key}={text}" for key, text in texts.items())
        return f"{type(self).__name__}({', '.join(arguments)})"


class Open(Space):
    """The whole plane."""

    kind = "open"


class Periodic(Space):
    """The box [0, Lx) × [0, Ly) with opposite edges joined. `size` is L or (Lx, Ly)."""

    kind = "periodic"

    def __init__(self, size: Size) -> None:
        self.size = _pair("size", size, positive=True)

    def shortest(self, offset: Vector) -> Vector:
        (width, height), whole = self.size, ops.nearest_integer
        return Vector(offset.x - width * whole(offset.x / width), offset.y - height * whole(offset.y / height))

    def place(self, position: Vector, heading: Value) -> Placed:
        x, right = _wrap(position.x, self.size[0])
        y, up = _wrap(position.y, self.size[1])
        return Placed(Vector(x, y), heading, Vector(right, up))

    def wrap(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Positions (..., 2) inside the box, and the number of boxes that were taken off each."""
        placed = self.place(Vector.of(position), None)
        return placed.position.tensor(), placed.crossings.tensor().nan_to_num().int()

    def check_radius(self, radius: float) -> None:
        if radius > min(self.size) / 2:
            raise InputError(
                f"the interaction radius {radius:g} is more than half the periodic box ({min(self.size):g}). "
                "Use a larger box or a smaller radius."
            )

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "size": list(self.size)}


class Rectangle(Space):
    """A box with mirror walls. It spans [0, Lx] × [0, Ly] unless `center` is given."""

    kind = "rectangle"
    walled = True

    def __init__(self, size: Size, center: Size | None = None) -> None:
        self.size = _pair("size", size, positive=True)
        if center is not None:
            x, y = _pair("center", center)
            self.corner = (x - self.size[0] / 2, y - self.size[1] / 2)

    def place(self, position: Vector, heading: Value) -> Placed:
        x, flip_x = _mirror(position.x, self.corner[0], self.size[0])
        y, flip_y = _mirror(position.y, self.corner[1], self.size[1])
        heading = ops.where(flip_x, math.pi - heading, heading)
        return Placed(Vector(x, y), ops.where(flip_y, -heading, heading))

    def wall(self, position: Vector) -> Wall:
        inward = Vector(*self.center) - position
        gap_x, gap_y = 0.5 * self.size[0] - abs(inward.x), 0.5 * self.size[1] - abs(inward.y)
        side = gap_x < gap_y
        normal = Vector(ops.where(side, inward.x, 0.0), ops.where(side, 0.0, inward.y))
        return Wall(ops.minimum(gap_x, gap_y), normal.unit())

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "size": list(self.size), "center": list(self.center)}


class Circle(Space):
    """A disc with a mirror wall."""

    kind = "circle"
    walled = True

    def __init__(self, radius: float, center: Size = (0.0, 0.0)) -> None:
        radius, other = _pair("radius", radius, positive=True)
        if radius != other:
            raise InputError("a circle has one radius: give a single number.")
        x, y = _pair("center", center)
        self.corner, self.size = (x - radius, y - radius), (2 * radius, 2 * radius)

    @property
    def radius(self) -> Value:
        return 0.5 * self.size[0]

    def place(self, position: Vector, heading: Value) -> Placed:
        gap, inward = self.wall(position)
        depth = ops.maximum(-gap, 0.0)
        position = position + inward * (depth + ops.minimum(depth, self.radius))
        leaving = (gap < 0.0) & (Vector.at_angle(heading).dot(inward) < 0.0)
        return Placed(position, ops.where(leaving, 2.0 * inward.angle() + math.pi - heading, heading))

    def wall(self, position: Vector) -> Wall:
        inward = Vector(*self.center) - position
        return Wall(self.radius - inward.norm(), inward.unit())

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "radius": self.radius, "center": list(self.center)}


SPACES: dict[str, Callable[..., Space]] = {space.kind: space for space in (Periodic, Open, Rectangle, Circle)}


def _wrap(x: Value, length: Value) -> tuple[Value, Value]:
    crossings = ops.floor(x / length)
    x = x - crossings * length
    # Rounding can leave x just outside: in float32, −1e-8 + 10 is 10.
    low = x < 0.0
    x, crossings = ops.where(low, x + length, x), ops.where(low, crossings - 1.0, crossings)
    high = x >= length
    return ops.where(high, x - length, x), ops.where(high, crossings + 1.0, crossings)


def _mirror(x: Value, low: Value, length: Value) -> tuple[Value, Value]:
    """Fold x into [low, low + length], and say whether it bounced an odd number of times."""
    inside, bounces = _wrap(x - low, length)
    odd = bounces != 2.0 * ops.floor(0.5 * bounces)
    return ops.where(bounces == 0.0, x, low + ops.where(odd, length - inside, inside)), odd


def _pair(name: str, value: Size, positive: bool = False) -> tuple[float, float]:
    try:
        x, y = np.broadcast_to(np.asarray(value, dtype=float), 2).tolist()
    except (TypeError, ValueError):
        raise InputError(f"the space's {name} must be one number or two, not {value!r}.") from None
    if not math.isfinite(x + y) or (positive and min(x, y) <= 0):
        raise InputError(f"the space's {name} must be {'positive and ' * positive}finite, not {value!r}.")
    return x, y
