"""What the fused engines share, on the CPU and on CUDA: the state as rows, and the care of stretches."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchswarm.compiler.binding import STATE_ROWS
from torchswarm.engines.base import Stretch
from torchswarm.models import Model
from torchswarm.models.base.step import reach_of
from torchswarm.neighbors.graph import voronoi_radius
from torchswarm.space import Space
from torchswarm.state import FIELDS, State

STRETCH_SECONDS = 0.25
"""Compiled code cannot be interrupted, so it returns this often, for progress bars and Ctrl-C."""


class CompiledEngine:
    """`numbers` (B, 4 + P) holds the space's corner and size, then the model's values, on the CPU."""

    def __init__(self, model: Model, space: Space, like: State) -> None:
        reach = reach_of(model, like.replicas)
        self.reach: list[float] = [math.inf] * like.replicas if reach is None else reach.tolist()
        if model.neighbors == "voronoi":
            self.reach = [voronoi_radius(one, space) for one in self.reach]
        self.species = model.species_index(like.particles).to(like.position)
        self.drift: list[float] = torch.as_tensor(model.cruise_speed() * model.dt).expand(like.replicas).tolist()
        values = [torch.tensor(number, dtype=torch.float64) for number in (*space.corner, *space.size)]
        values += [value.detach().cpu() for value in model.values().values()]
        self.numbers = torch.stack([value.to(like.position.dtype).expand(like.replicas) for value in values], 1)

    def run(self, state: State, start: Tensor, steps: int, marks: Sequence[int], frames: Tensor) -> list[int]:
        """From the rows `start` (B, row, N), fill `frames` (B, mark, row, N), and one more with the last state.

        Returns the number of steps that were sound in each replica.
        """
        raise NotImplementedError

    def stride(self, steps: int, seconds: float) -> int:
        """The length of the next stretch, given the last one."""
        return max(1, int(steps * min(20.0, STRETCH_SECONDS / max(seconds, 1e-6))))

    def advance(self, state: State, steps: int, marks: Sequence[int]) -> Stretch:
        """Take `steps` steps, and keep a frame after each count of steps in `marks`, which are evenly spaced."""
        zero = torch.zeros_like(state.heading)
        start = torch.stack(
            [*state.position.unbind(-1), zero, zero, state.heading, state.speed, state.turn], 1
        ).detach()
        frames = start.new_empty(state.replicas, len(marks) + 1, len(STATE_ROWS), state.particles)
        sound = self.run(state, start, steps, marks, frames)
        if (least := min(sound)) < steps:  # go over the same steps again, and stop on the brink
            stretch = self.advance(state, least, [mark for mark in marks if mark <= least])
            return stretch._replace(failed=sound.index(least))
        x, y, right, up, *others = frames.unbind(2)
        fields = [torch.stack([x, y], -1), state.image[:, None] + torch.stack([right, up], -1).int(), *others]
        last = {name: field[:, -1].clone() for name, field in zip(FIELDS, fields, strict=True)}
        return Stretch([field[:, :-1] for field in fields], state.replace(**last, step=state.step + steps))
