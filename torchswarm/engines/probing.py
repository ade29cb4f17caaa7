"""A model's laws with the noise held still."""

from __future__ import annotations

import torch
from torch import Tensor

from torchswarm.devices import on_host, widest
from torchswarm.engines.tensor import TensorEngine
from torchswarm.errors import InputError
from torchswarm.models import Model
from torchswarm.noise import Noise
from torchswarm.ops import Value, Vector
from torchswarm.space import Open, Space
from torchswarm.state import State


class _Calm(Noise):
    """Every draw is its mean."""

    def __init__(self, like: Tensor) -> None:
        self.zero = torch.zeros_like(like)

    def uniform(self) -> Value:
        return self.zero + 0.5

    def direction(self) -> Vector:
        return Vector(*[self.zero] * self.dimensions)

    def normal(self) -> Value:
        return self.zero


def calm_step(model: Model, space: Space, state: State) -> State:
    """One step on the tensor engine, without noise."""
    engine = TensorEngine(model, space, state := model.with_variables(state), "cells", 0)
    return engine.step(state, engine.graph(state.position), _Calm(state.speed))[0]


@on_host
def pair_turn(model: Model, offset: Tensor, heading: Tensor | float = 0.0) -> Tensor:
    """The turning rate (...) of a particle that heads along x, with one neighbour at `offset` (..., 2).

    `heading` is the neighbour's. Both cruise, and there is no noise and no wall. Anticlockwise is positive.
    """
    if model.species or model.given_each or model.drawn_each:
        raise InputError("the turn of a pair depends on who they are. Give a model whose particles are all alike.")
    device = next(iter(model.weights()), offset).device  # a network stays where it is
    there = offset.reshape(-1, 2).to(device, widest(device))
    theirs = torch.as_tensor(heading).to(there).expand(offset.shape[:-1]).reshape(-1)
    position, headings = (torch.stack([torch.zeros_like(one), one], 1) for one in (there, theirs))
    state = State.of(position, headings, model.cruise_speed())
    rate = calm_step(model, Open(), state).turn[:, 0] / model.dt.to(there)
    return rate.view(offset.shape[:-1]).to(offset.device, widest(offset.device))
