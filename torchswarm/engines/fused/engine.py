"""Feed a batch to the compiled loop, one replica to a thread."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchswarm.engines.fused import kernels, layout, loop
from torchswarm.engines.step import Stretch, reach_of
from torchswarm.models import Model
from torchswarm.neighbors.graph import periodic_box
from torchswarm.simd import machine
from torchswarm.space import Space
from torchswarm.state import FIELDS, State

SLOW = 0.002
"""A list pays if a step covers less than this share of the reach."""
STRETCH_SECONDS = 0.25
"""Compiled code cannot be interrupted, so it returns this often, for progress bars and Ctrl-C."""


class FusedEngine:
    """Compiles on construction. The number of threads changes only the speed."""

    def __init__(self, model: Model, space: Space, like: State, threads: int) -> None:
        self.threads, dtype = min(threads, like.replicas), like.position.dtype
        reach = reach_of(model, like.replicas)
        self.reach = [math.inf] * like.replicas if reach is None else reach.tolist()
        # The two ways sum in different orders. So the choice rests on a replica's own parameters and nothing else.
        drift = torch.as_tensor(model.cruise_speed() * model.dt).expand(like.replicas).tolist()
        self.search = [
            loop.VORONOI if model.voronoi else loop.LISTED if step < SLOW * radius < math.inf else loop.TILED
            for step, radius in zip(drift, self.reach, strict=True)
        ]
        self.skin = [0.2 * radius for radius in self.reach]
        self.box = torch.from_numpy(periodic_box(space)).to(dtype).double().numpy()  # as the kernels round it

        self.kernels = {}
        for search in set(self.search):
            source = kernels.write_kernels(model, space, dtype == torch.float64, search != loop.TILED)
            self.kernels[search], self.sums = machine.addresses(source.code, kernels.NAMES), source.sums
        values = [torch.tensor(number, dtype=torch.float64) for number in (*space.corner, *space.size)]
        values += [value.detach().cpu() for value in model.values().values()]
        self.numbers = torch.stack([value.to(dtype).expand(like.replicas) for value in values], 1).numpy()
        self.advance(like[0], 0, [])  # have Numba compile or load the loop now, and not in a timed stretch

    def stride(self, steps: int, seconds: float) -> int:
        """The length of the next stretch, given the last one."""
        return max(1, int(steps * min(20.0, STRETCH_SECONDS / max(seconds, 1e-6))))

    def advance(self, state: State, steps: int, marks: Sequence[int]) -> Stretch:
        """Take `steps` steps, and keep a frame after each count of steps in `marks`."""
        replicas, count, fields = state.replicas, state.particles, len(layout.STATE_ROWS)
        zero = torch.zeros_like(state.heading)
        start = torch.stack([*state.position.unbind(-1), zero, zero, state.heading, state.speed, state.turn], 1)
        frames = start.new_empty(replicas, len(marks) + 1, fields, count)
        arrays, begin, at = frames.numpy(), start.detach().numpy(), np.array([*marks], dtype=np.int64)
        keys = list(zip(state.seed.tolist(), state.replica.tolist(), strict=True))

        def run(b: int) -> int:
            # torch aligns its memory to cache lines; NumPy does not.
            rows = start.new_empty(layout.FIRST_SUM + self.sums, layout.row_length(count)).numpy()
            rows.fill(0)
            rows[:fields, :count] = begin[b]
            counters = np.array([count, rows.shape[1], state.step, *keys[b]], dtype=np.int64)
            search = self.search[b], self.box, self.reach[b], self.skin[b], float(np.finfo(rows.dtype).eps)
            sound, self.skin[b] = loop.run_steps(
                self.kernels[self.search[b]], rows, self.numbers[b], counters, *search, steps, at, arrays[b]
            )
            arrays[b, -1] = rows[:fields, :count]
            return sound

        if min(self.threads, replicas) == 1:
            sound = [run(b) for b in range(replicas)]
        else:
            with ThreadPoolExecutor(self.threads) as pool:
                sound = list(pool.map(run, range(replicas)))
        if (least := min(sound)) < steps:  # go over the same steps again, and stop on the brink
            stretch = self.advance(state, least, [mark for mark in marks if mark <= least])
            return stretch._replace(failed=sound.index(least))

        unpacked = _unpack(frames, state.image)
        last = {name: field[:, -1].clone() for name, field in zip(FIELDS, unpacked, strict=True)}
        return Stretch([field[:, :-1] for field in unpacked], state.replace(**last, step=state.step + steps))


def _unpack(frames: Tensor, image: Tensor) -> list[Tensor]:
    """The fields of a state from (B, T, row, N). The rows count crossings since the stretch began."""
    x, y, right, up, heading, speed, turn = frames.unbind(2)
    return [
        torch.stack([x, y], -1),
        image[:, None] + torch.stack([right, up], -1).int(),
        heading,
        speed,
        turn,
    ]
