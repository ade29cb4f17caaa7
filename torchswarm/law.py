"""What a law sees and returns. Engines fill these in; models read them.

Everything is computed when a law first asks for it, so a law pays only for what it uses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from torchswarm import ops
from torchswarm.ops import Value, Vector
from torchswarm.space import Space, Wall

Terms = Sequence[Value]
"""What a pair law returns: numbers and `Vector`s. The update gets the same entries, each summed over the neighbours."""


class Particle:
    """A particle before the step. `load` fetches x, y, cos, sin, heading, speed, turn or species."""

    def __init__(self, load: Callable[[str], Value], space: Space) -> None:
        self._load, self._space = load, space

    @cached_property
    def position(self) -> Vector:
        return Vector(self._load("x"), self._load("y"))

    @cached_property
    def direction(self) -> Vector:
        """The heading as a unit vector."""
        return Vector(self._load("cos"), self._load("sin"))

    @cached_property
    def heading(self) -> Value:
        return self._load("heading")

    @cached_property
    def speed(self) -> Value:
        return self._load("speed")

    @cached_property
    def velocity(self) -> Vector:
        return self.direction * self.speed

    @cached_property
    def species(self) -> Value:
        """Its index among the model's species."""
        return self._load("species")

    @cached_property
    def turn(self) -> Value:
        """The change of heading in the last step."""
        return self._load("turn")

    @cached_property
    def wall(self) -> Wall | None:
        """The nearest wall, or None in a space without walls."""
        return self._space.wall(self.position)


class Separation:
    """The shortest vector from particle i to particle j."""

    def __init__(self, i: Particle, j: Particle, space: Space) -> None:
        self.vector = space.shortest(j.position - i.position)
        self.squared = self.vector.dot(self.vector)

    @cached_property
    def distance(self) -> Value:
        return ops.sqrt(self.squared)

    @cached_property
    def direction(self) -> Vector:
        """The unit vector toward j, or zero if the two coincide."""
        return self.vector * ops.where(self.squared < ops.TINY, 0.0, 1.0 / ops.maximum(self.distance, 1e-12))


class Move(NamedTuple):
    """What an update returns: one step of one particle."""

    displacement: Vector
    turn: Value
    speed: Value


def flatten(terms: Terms) -> list[Value]:
    """The terms as scalars, for an engine to sum."""
    return [part for term in terms for part in ((term.x, term.y) if isinstance(term, Vector) else (term,))]


def unflatten(scalars: Iterable[Value], like: Terms) -> Terms:
    """The inverse of `flatten`."""
    rest: Iterator[Value] = iter(scalars)
    return [Vector(next(rest), next(rest)) if isinstance(term, Vector) else next(rest) for term in like]
