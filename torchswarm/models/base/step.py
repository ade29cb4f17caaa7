"""The parts of a step that are the same in every engine, written in `ops`."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.errors import InputError
from torchswarm.law import Move, Particle, Separation, Terms, flatten, row_names, turn_width
from torchswarm.models import Model
from torchswarm.models.base.individuals import EACH
from torchswarm.models.base.model import LED, LED_VELOCITY
from torchswarm.noise import Noise
from torchswarm.ops import Value, Vector
from torchswarm.space import Space
from torchswarm.state import State


class Stepped(NamedTuple):
    """A particle after a step. `sound` is false if it blew up."""

    position: Vector
    crossings: Vector
    heading: Value
    speed: Value
    turn: Value
    variables: list[Value]
    sound: Value

    def fields(self) -> list[Value]:
        """In the order of `State.fields`, with the crossings of this step for the image."""
        return [*self[:5], *self.variables]


def state_rows(model: Model, dimensions: int) -> list[str]:
    """A name for each number of a particle, in the order of `State.fields`."""
    return [row for name, width in _field_widths(model, dimensions).items() for row in row_names(name, width)]


def _field_widths(model: Model, dimensions: int) -> dict[str, int]:
    angular = turn_width(dimensions)
    widths = {"position": dimensions, "image": dimensions, "heading": angular, "speed": 1, "turn": angular}
    return widths | model.widths(dimensions)


def rows_of(state: State) -> list[Tensor]:
    """Those numbers, each of the shape (B, N)."""
    return [row for field in state.fields() for row in (field.unbind(-1) if field.ndim == 3 else [field])]


def fields_of(rows: Sequence[Tensor], model: Model, dimensions: int) -> list[Tensor]:
    """The inverse of `rows_of`."""
    rest, widths = iter(rows), _field_widths(model, dimensions).values()
    return [next(rest) if width == 1 else torch.stack([next(rest) for _ in range(width)], -1) for width in widths]


def fixed_rows(model: Model, like: State) -> dict[str, Tensor]:
    """What a particle has and no step changes, each (B, N): its species, and its own parameters."""
    rows = {"species": model.species_index(like.particles)} | model.own_values()
    for name, row in model.own_values().items():
        if row.shape[-1] != like.particles or row.shape[:-1] not in ((), (1,), (like.replicas,)):
            wanted = f"{like.particles} values, or a row of as many for each of {like.replicas} replica(s)"
            raise InputError(f"{name} has the shape {tuple(row.shape)}. Give {wanted}.")
    return {name: row.to(like.position).expand_as(like.speed) for name, row in rows.items()}


def fixed_names(model: Model) -> list[str]:
    return ["species", *(name + EACH for name in model.given_each)]


def interact(law: Model, space: Space, i: Particle, j: Particle, d: Separation | None = None) -> tuple[Terms, Value]:
    """The pair law, and whether the pair counts. Lists hold more pairs than that, to last several steps."""
    law = law.of(i, j)
    d, reach = d or Separation(i, j, space), law.reach()
    terms = law.pair(i, j, d)
    terms = law.seen(terms, law.sees(i, d)) if law.uses("blind_angle") else terms
    return terms, True if reach is None else d.squared <= reach * reach


def update(law: Model, i: Particle, sums: Terms, noise: Noise) -> Move:
    noise.dimensions, noise.ahead = i.dimensions, i.direction
    return law.of(i).update(i, sums, noise)


def move(law: Model, space: Space, i: Particle, sums: Terms, noise: Noise) -> Stepped:
    """The update, then the edges of the space."""
    displacement, turn, speed = moved = update(law, i, sums, noise)
    variables = [moved.variables.get(name, getattr(i, name)) for name in law.variables]
    longest = min(law.longest_step, 1e15) ** 2  # 10¹⁵ leaves room to square a distance in float32
    if LED in law.variables:
        led, velocity = getattr(i, LED) > 0.0, getattr(i, LED_VELOCITY)
        displacement, speed = ops.where(led, velocity * law.dt, displacement), ops.where(led, velocity.norm(), speed)
        turn, longest = ops.where(led, i.direction.angle_to(velocity), turn), ops.where(led, 1e30, longest)
    others = functools.reduce(operator.add, flatten([turn, speed, *variables]))
    sound = (displacement.dot(displacement) <= longest) & (abs(others) < math.inf)  # a NaN fails both tests
    planar = i.dimensions == 2
    position, heading, crossings = space.travel(
        i.position, displacement, i.heading + turn if planar else i.turned(turn)
    )
    return Stepped(position, crossings, ops.wrap_angle(heading) if planar else heading, speed, turn, variables, sound)


def reach_of(model: Model, replicas: int) -> Tensor | None:
    """Each replica's interaction range (B,), or None if all pairs interact."""
    if (reach := model.every_pair().reach()) is None:
        return None
    reach = torch.as_tensor(reach, dtype=torch.float64, device="cpu")
    return (reach.flatten(0, -2).amax(0) if reach.ndim > 1 else reach).expand(replicas)
