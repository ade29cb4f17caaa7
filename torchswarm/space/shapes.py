"""The shapes that walls and obstacles have. Particles stay inside the one, and outside the other.

A shape answers two questions: how far a point is from its surface, and where a straight step first meets it.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchswarm import ops
from torchswarm.ops import Value, Vector

NEVER = 2.0
"""The share of a step at which it meets a wall that it does not meet."""
ROUNDING = 2e-6
"""A point may lie beyond a wall by this share of its coordinates, through rounding in float32."""


class Wall(NamedTuple):
    """The nearest wall, as a particle sees it. The distance is negative for a point that is beyond it."""

    distance: Value
    inward: Vector


class Hit(NamedTuple):
    """The `share` of a step after which it meets a wall, and that wall's normal on the particle's side."""

    share: Value
    inward: Vector


def least(candidates: Iterable[tuple[Value, Vector]]) -> tuple[Value, Vector]:
    """The nearest of some walls, or the first of some hits."""

    def lesser(one: tuple[Value, Vector], other: tuple[Value, Vector]) -> tuple[Value, Vector]:
        better = other[0] < one[0]
        vector = ops.where(better, other[1], one[1])  # two plain numbers would come out as float64
        return ops.where(better, other[0], one[0]), vector.map(lambda part: ops.as_float(part, one[0]))

    return functools.reduce(lesser, candidates)


@dataclass(frozen=True)
class Shape:
    """It reaches `half` to each side of its `center`. Particles stay out of a `solid` one, and inside any other.

    Its methods take points from that centre.
    """

    center: Sequence[Value]
    half: Sequence[Value]
    solid: bool = False

    @property
    def side(self) -> float:
        return -1.0 if self.solid else 1.0

    def wall(self, point: Vector) -> Wall:
        raise NotImplementedError

    def hits(self, point: Vector, step: Vector) -> Iterator[Hit]:
        """For each face. A step that leaves a face does not hit it, so one that has just bounced goes on."""
        raise NotImplementedError

    def lines(self) -> list[np.ndarray]:
        """Lines of points (K, D) that outline it in a picture."""
        raise NotImplementedError

    def _slack(self) -> float:
        """A shape that lies hundreds of its sizes from the origin needs float64, and then no more than this."""
        size = max(one for one in self.half if math.isfinite(one))
        return ROUNDING * min(max(size, *map(abs, self.center)), 1000 * size)

    def _face(self, gap: Value, approach: Value) -> Value:
        """The share of a step that brings a point by `approach` toward a flat face, which is `gap` away."""
        meets = (approach > ops.maximum(gap, 1e-18)) & (gap > -self._slack())
        return ops.where(meets, ops.maximum(gap, 0.0) / ops.maximum(approach, 1e-18), NEVER)


class Ball(Shape):
    """A circle or a sphere."""

    def wall(self, point: Vector) -> Wall:
        return Wall((self.half[0] - point.norm()) * self.side, point.unit() * -self.side)

    def hits(self, point: Vector, step: Vector) -> Iterator[Hit]:
        length, ahead = step.norm(), step.unit()
        nearest = -point.dot(ahead)  # the way to where the line comes closest to the centre
        beside = point + ahead * nearest
        room = self.half[0] ** 2 - beside.dot(beside)
        way = ops.maximum(nearest + self.side * ops.sqrt(ops.maximum(room, 0.0)), 0.0)
        meets = (way < length) & (nearest > 0.0) & (room > 0.0) if self.solid else way < length
        inward = (point + ahead * way).unit() * -self.side
        yield Hit(ops.where(meets, way / ops.maximum(length, 1e-18), NEVER), inward)

    def lines(self) -> list[np.ndarray]:
        angles, axes = np.linspace(0, math.tau, 121)[:, None], self.half[0] * np.eye(len(self.center))
        return [self.center + np.cos(angles) * a + np.sin(angles) * b for a, b in itertools.combinations(axes, 2)]


class Box(Shape):
    """A rectangle or a box. It has no wall along an axis on which `half` is infinite."""

    def wall(self, point: Vector) -> Wall:
        distance, inward = least(
            (self.half[axis] - abs(point.parts[axis]), self._along(axis, -ops.sign(point.parts[axis])))
            for axis in self._axes()
        )
        if not self.solid:
            return Wall(distance, inward)
        beyond = Vector(*(part - ops.limited(part, half) for part, half in zip(point.parts, self.half, strict=True)))
        outside = distance < 0.0
        return Wall(ops.where(outside, beyond.norm(), -distance), ops.where(outside, beyond.unit(), -inward))

    def hits(self, point: Vector, step: Vector) -> Iterator[Hit]:
        for axis in self._axes():
            sense = ops.sign(step.parts[axis])
            share = self._face(self.side * self.half[axis] - sense * point.parts[axis], abs(step.parts[axis]))
            for other in self._axes():
                if self.solid and other != axis:
                    off = abs(point.parts[other] + share * step.parts[other])
                    share = ops.where(off <= self.half[other] + self._slack(), share, NEVER)
            yield Hit(share, self._along(axis, -sense))

    def lines(self) -> list[np.ndarray]:
        corners = np.array(list(itertools.product((-1, 1), repeat=len(self.center))))
        edges = [np.stack(ends) for ends in itertools.combinations(corners, 2) if np.sum(ends[0] != ends[1]) == 1]
        return [self.center + edge * self.half for edge in edges]

    def _axes(self) -> list[int]:
        return [axis for axis, half in enumerate(self.half) if not (isinstance(half, float) and math.isinf(half))]

    def _along(self, axis: int, length: Value) -> Vector:
        return Vector(*(length * float(other == axis) for other in range(len(self.half))))


@dataclass(frozen=True)
class Outline(Shape):
    """A polygon, whose `corners` go round anticlockwise."""

    corners: Sequence[Sequence[float]] = ()

    def wall(self, point: Vector) -> Wall:
        walls, crossings = [], []
        for start, end, along, length in self._edges():
            offset = point - start
            away = offset - along * ops.minimum(ops.maximum(along.dot(offset), 0.0), length)
            walls.append((away.dot(away), away, Vector(-along.y, along.x) * self.side))
            if along.y:
                spans = (point.y >= start.y) ^ (point.y >= end.y)
                crossings.append(spans & (along.cross(offset) * along.y > 0.0))
        squared, away = least((squared, away) for squared, away, _ in walls)
        _, normal = least((squared, normal) for squared, _, normal in walls)
        # From a point inside, a ray to the right crosses the outline an odd number of times.
        sense = self.side * (2.0 * ops.as_float(functools.reduce(operator.xor, crossings), squared) - 1.0)
        return Wall(sense * ops.sqrt(squared), ops.where(squared < self._slack() ** 2, normal, away.unit() * sense))

    def hits(self, point: Vector, step: Vector) -> Iterator[Hit]:
        for start, _, along, length in self._edges():
            offset, inward = point - start, Vector(-along.y, along.x) * self.side
            share = self._face(inward.dot(offset), -inward.dot(step))
            off = abs(along.dot(offset + step * share) - length / 2)
            yield Hit(ops.where(off <= length / 2 + self._slack(), share, NEVER), inward)

    def lines(self) -> list[np.ndarray]:
        return [np.array([*self.corners, self.corners[0]])]

    def _edges(self) -> Iterator[tuple[Vector, Vector, Vector, float]]:
        """The start, the end, the direction and the length of each."""
        corners = [Vector(*corner) - Vector(*self.center) for corner in self.corners]
        for start, end in itertools.pairwise([*corners, corners[0]]):
            length = (end - start).norm()
            yield start, end, (end - start) / length, length
