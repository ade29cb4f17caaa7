"""A GPU checks itself: the first time that a model runs on one, a few of its steps are taken on the CPU too."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchswarm.engines.base import Engine
from torchswarm.models import Model
from torchswarm.ops import Vector
from torchswarm.space import Space
from torchswarm.state import State

STEPS = 3
TOLERANCE = 0.01
"""A particle differs if any of its numbers is off by this share of what a step typically changes in that field."""
STRAYS = 0.01
"""The share of the particles that may differ, since rounding can put a neighbour on the other side of a radius."""


@torch.no_grad()
def disagreement(engine: Engine, reference: Engine, model: Model, space: Space, state: State) -> str | None:
    """How the steps of an engine differ from those of a `reference` on the CPU, if they do.

    Both take each step from the same state, since chaos would blow rounding up.
    """
    before = _shaken(model, space, state.to("cpu"))
    for _ in range(STEPS):
        theirs, ours = reference.advance(before, 1, []), engine.advance(before.to(state.position.device), 1, [])
        if theirs.failed is not None:  # the run itself will say so, if it blows up too
            return None
        if ours.failed is not None:
            return "a step blew up that is sound on the CPU"
        start, found = _numbers(before, space, before), _numbers(ours.state.to("cpu"), space, before)
        for name, expected in _numbers(theirs.state, space, before).items():
            size = max(space.size) if name == "position" and math.isfinite(max(space.size)) else 1.0
            own = before.position if name == "position" else expected
            rounding = 64 * torch.finfo(own.dtype).eps * max(size, own.abs().max().item())
            allowed = TOLERANCE * (expected - start[name]).square().mean().sqrt() + rounding
            differing = (~((found[name] - expected).abs() <= allowed)).reshape(state.speed.numel(), -1).any(1)
            if differing.sum() > STRAYS * len(differing):
                return f"after one step, the {name} of {differing.sum()} in {len(differing)} particles differs"
        before = theirs.state
    return None


def _numbers(state: State, space: Space, before: State) -> dict[str, Tensor]:
    """The fields, in forms that do not jump at a periodic edge or at the angle π."""
    moved = space.separation(before.position, state.position)
    return {"position": moved, "heading": state.direction, "speed": state.speed, **state.variables}


def _shaken(model: Model, space: Space, state: State) -> State:
    """On a lattice, many pairs can be exactly one radius apart, and rounding alone decides whether they count."""
    generator, spacing = torch.Generator().manual_seed(0), float(torch.as_tensor(model.spacing(state.particles)).min())
    shift, turn = (torch.rand(one.shape, generator=generator).to(one) - 0.5 for one in (state.position, state.heading))
    position = space.place(Vector.of(state.position + 0.02 * spacing * shift), Vector.of(state.direction)).position
    heading = state.heading + 0.2 * turn
    heading = heading if state.dimensions == 2 else Vector.of(heading).unit().tensor()
    return state.replace(position=position.tensor(), heading=heading)
