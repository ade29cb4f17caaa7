"""The turns of a torque model as a Gaussian, and the turns that a recording shows."""

from __future__ import annotations

import math
from typing import NamedTuple

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchswarm import ops
from torchswarm.engines.tensor import TensorEngine
from torchswarm.errors import InputError, require_count
from torchswarm.fit.data import whole
from torchswarm.models import Model
from torchswarm.neighbors import radius_graph
from torchswarm.noise import Noise
from torchswarm.ops import Value
from torchswarm.space import Open, Space
from torchswarm.state import State
from torchswarm.trajectory import Trajectory


class _Sigmas(Noise):
    """Every Gaussian draw is this many standard deviations."""

    def __init__(self, sigmas: Tensor, model: str) -> None:
        self.sigmas, self.model = sigmas, model

    def normal(self) -> Value:
        return self.sigmas

    def uniform(self) -> Value:
        raise InputError(f"the noise of {self.model} is not Gaussian, so its turns have no likelihood. Fit statistics.")


def turn_law(model: Model, space: Space, state: State, known: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation (B, N) of each particle's next turn. Only `known` particles are neighbours.

    They come from the model's own update, run with its noise at 0 and at 1.
    """
    engine = TensorEngine(model, space, state, "cells", 0)
    position = state.position if known is None else torch.where(known[..., None], state.position, torch.nan)
    particle, sums = engine.interactions(state, radius_graph(position, engine.reach or math.inf, space))
    calm, kicked = (
        engine.law.update(particle, sums, _Sigmas(torch.full_like(state.heading, sigmas), model.name)).turn
        for sigmas in (0.0, 1.0)
    )
    return calm, kicked - calm


def log_density(surprise: Tensor, deviation: Tensor) -> Tensor:
    return -0.5 * (surprise / deviation).square() - deviation.log() - 0.5 * math.log(ops.TAU)


@torch.enable_grad()
def in_turn_law(model: Model, space: Space, name: str) -> bool:
    """Whether a parameter enters the turns at all. Raises if they are not Gaussian."""
    model, center = model.replace(smoothing=0.1).learn(name), (0.0, 0.0) if isinstance(space, Open) else space.center
    state = State.of(torch.tensor([[center, center]]), torch.zeros(1, 2))
    both = sum(part.sum() for part in turn_law(model, space, state))
    assert isinstance(both, Tensor)
    return both.requires_grad and torch.autograd.grad(both, getattr(model, name), allow_unused=True)[0] is not None


class Turns(NamedTuple):
    """Frames as the rows of a state, and each individual's turn over the next `lag` frames, or NaN."""

    state: State
    known: Tensor
    turn: Tensor
    space: Space
    interval: float
    lag: int

    @staticmethod
    def of(recording: Trajectory, lag: int) -> Turns:
        recording = recording.as_recorded()
        # At index t: the heading that led to frame t + 1, and the same individual's `lag` frames later.
        heading, later = (
            torch.atan2(*recording.later(recording.direction, k).detach().cpu().double().flip(-1).unbind(-1))
            for k in (0, lag)
        )
        at = torch.arange(1, max(1, heading.shape[1] - lag), lag)
        turn = ops.wrap_angle(later[:, at] - heading[:, at]).flatten(0, 1)
        if turn.isfinite().any(-1).sum() < 4:
            raise InputError(f"too few frames show a turn over {lag} frames. Use a longer recording or a shorter lag.")
        position, now = (
            recording.position.detach().cpu().double()[:, at + 1].flatten(0, 1),
            heading[:, at].flatten(0, 1),
        )
        last = ops.wrap_angle(now - heading[:, at - 1].flatten(0, 1)).nan_to_num()
        state = State.of(position.nan_to_num(), now.nan_to_num()).replace(turn=last)
        return Turns(state, now.isfinite(), turn, recording.space, recording.interval, lag)


class TurnData(lightning.LightningDataModule):
    """The turns of a recording over `lag` frames each, without overlap. The last `holdout` of it is not fitted.

    Headings come from displacements. A lag of a few frames keeps tracking noise from passing for turning.
    """

    def __init__(self, recording: Trajectory, lag: int = 1, holdout: float = 0.0) -> None:
        super().__init__()
        require_count("lag", lag)
        fitted, held_out = recording.split(holdout)
        self.fitted, self.held_out = Turns.of(fitted, lag), Turns.of(held_out, lag) if holdout else None

    def train_dataloader(self) -> DataLoader:
        return whole(0)

    def val_dataloader(self) -> DataLoader:
        return whole(0)
