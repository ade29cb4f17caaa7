"""The parts of a step that are the same in every engine, written in `ops`."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models import Model
from torchswarm.noise import Noise
from torchswarm.ops import Value, Vector
from torchswarm.space import Space


class Stepped(NamedTuple):
    """A particle after a step. `sound` is false if it blew up."""

    position: Vector
    crossings: Vector
    heading: Value
    speed: Value
    turn: Value
    sound: Value


def interact(law: Model, space: Space, i: Particle, j: Particle) -> tuple[Terms, Value]:
    """The pair law, and whether the pair counts. Lists hold more pairs than that, to last several steps."""
    law = law.between(i.species, j.species) if law.variants else law
    d, reach = Separation(i, j, space), law.reach()
    terms = law.pair(i, j, d)
    terms = law.seen(terms, law.sees(i, d)) if law.uses("blind_angle") else terms
    return terms, True if reach is None else d.squared <= reach * reach


def update(law: Model, i: Particle, sums: Terms, noise: Noise) -> Move:
    return (law.between(i.species) if law.variants else law).update(i, sums, noise)


def move(law: Model, space: Space, i: Particle, sums: Terms, noise: Noise) -> Stepped:
    """The update, then the edges of the space."""
    displacement, turn, speed = update(law, i, sums, noise)
    # A NaN fails both tests. 10¹⁵ leaves room to square a distance in float32.
    sound = (displacement.dot(displacement) <= min(law.longest_step, 1e15) ** 2) & (abs(turn + speed) < math.inf)
    position, heading, crossings = space.place(i.position + displacement, i.heading + turn)
    return Stepped(position, crossings, ops.wrap_angle(heading), speed, turn, sound)


def reach_of(model: Model, replicas: int) -> Tensor | None:
    """Each replica's interaction range (B,), or None if all pairs interact."""
    if (reach := model.every_pair().reach()) is None:
        return None
    reach = torch.as_tensor(reach, dtype=torch.float64)
    return (reach.amax((0, 1)) if reach.ndim == 3 else reach).expand(replicas)
