"""What the fused engines share, on the CPU and on CUDA: the state as rows, and the care of stretches."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchswarm.compiler.binding import Rows
from torchswarm.engines.base import Stretch
from torchswarm.models import Model
from torchswarm.models.base.step import fixed_rows, reach_of, rows_of
from torchswarm.neighbors.graph import voronoi_radius
from torchswarm.space import Space
from torchswarm.state import State

STRETCH_SECONDS = 0.25
"""Compiled code cannot be interrupted, so it returns this often, for progress bars and Ctrl-C."""


class CompiledEngine:
    """`numbers` (B, 2D + P) holds the space's corner and size, then the model's values, on the CPU.

    `fixed` (B, row, N) holds the fixed `rows`. The model must have been `drawn_for` the state.
    """

    def __init__(self, model: Model, space: Space, like: State) -> None:
        reach, self.rows = reach_of(model, like.replicas), Rows.of(model, space.dimensions)
        self.reach: list[float] = [math.inf] * like.replicas if reach is None else reach.tolist()
        if model.neighbors == "voronoi":
            self.reach = [voronoi_radius(one, space) for one in self.reach]
        self.fixed = torch.stack([*fixed_rows(model, like).values()], 1).detach()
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
        start = torch.stack(rows_of(state.replace(image=torch.zeros_like(state.position))), 1).detach()
        frames = start.new_empty(state.replicas, len(marks) + 1, len(self.rows.state), state.particles)
        sound = self.run(state, start, steps, marks, frames)
        if (least := min(sound)) < steps:  # go over the same steps again, and stop on the brink
            stretch = self.advance(state, least, [mark for mark in marks if mark <= least])
            return stretch._replace(failed=sound.index(least))
        rows, fields = iter(frames.unbind(2)), []
        for like in state.fields():
            fields.append(torch.stack([next(rows) for _ in range(like.shape[2])], -1) if like.ndim == 3 else next(rows))
        fields[1] = state.image[:, None] + fields[1].int()
        last = state.with_fields([field[:, -1].clone() for field in fields], step=state.step + steps)
        return Stretch([field[:, :-1] for field in fields], last)
