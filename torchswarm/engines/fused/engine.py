"""Feed a batch to the compiled loop, one replica to a thread, or to a team of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchswarm.compiler.cpu import kernels, layout, machine
from torchswarm.engines.compiled import CompiledEngine
from torchswarm.engines.fused import loop, team
from torchswarm.models import Model
from torchswarm.neighbors.graph import periodic_box
from torchswarm.space import Space
from torchswarm.state import State

T = TypeVar("T")

SLOW = 0.002
"""A list pays if a step covers less than this share of the reach."""
SHUFFLE = {loop.LISTED: 256, loop.TILED: 50_000}
"""From so many particles on, it pays to put them in the order of their cells."""
TOPOLOGICAL = {"voronoi": loop.VORONOI, "nearest": loop.NEAREST}
PER_THREAD = 4000
"""The fewest particles that are worth a thread of their own."""


class FusedEngine(CompiledEngine):
    """Compiles on construction. The number of threads changes only the speed."""

    def __init__(self, model: Model, space: Space, like: State, threads: int) -> None:
        super().__init__(model := model.drawn_for(like), space, like)
        self.threads, self.nearest, dtype = threads, model.neighbor_count, like.position.dtype
        # The two ways sum in different orders. So the choice rests on a replica's own parameters and nothing else.
        self.search = [
            TOPOLOGICAL.get(model.neighbors, loop.LISTED if step < SLOW * radius < math.inf else loop.TILED)
            for step, radius in zip(self.drift, self.reach, strict=True)
        ]
        self.skin = [0.2 * radius for radius in self.reach]
        self.box = torch.from_numpy(periodic_box(space)).to(dtype).double().numpy()  # as the kernels round it

        self.kernels = {}
        for search in set(self.search):
            source = kernels.write_kernels(model, space, dtype == torch.float64, search != loop.TILED)
            self.kernels[search], self.sums = machine.addresses(source.code, kernels.NAMES), source.sums
        self.advance(like[0], 0, [])  # have Numba compile or load the loop now, and not in a timed stretch

    def stride(self, steps: int, seconds: float) -> int:
        return max(16, super().stride(steps, seconds))  # a stretch costs several steps' time to set up

    def run(self, state: State, start: Tensor, steps: int, marks: Sequence[int], frames: Tensor) -> list[int]:
        replicas, _, count = start.shape
        arrays, begin, at = frames.numpy(), start.numpy(), np.array([*marks], dtype=np.int64)
        keys = list(zip(state.seed.tolist(), state.replica.tolist(), strict=True))
        size = max(1, min(self.threads // replicas, count // PER_THREAD))

        def run(b: int) -> int:
            swarm = self._swarm(b, start, size if self.search[b] in SHUFFLE and self.reach[b] < math.inf else 1)
            search = (
                self.search[b],
                self.nearest,
                self.box,
                self.reach[b],
                self.skin[b],
                float(np.finfo(begin.dtype).eps),
            )

            def share(thread: int) -> tuple[int, float]:
                counters = np.array([count, swarm.rows.shape[1], state.step, *keys[b], 0, 0], dtype=np.int64)
                try:
                    return loop.run_steps(
                        self.kernels[self.search[b]], swarm, thread, begin[b], counters, *search, steps, at, arrays[b]
                    )
                except BaseException:
                    team.disband(swarm.team)
                    raise

            sound, self.skin[b] = _each(share, len(swarm.moved), len(swarm.moved))[0]
            return sound

        return _each(run, replicas, self.threads)

    def _swarm(self, b: int, start: Tensor, threads: int) -> loop.Swarm:
        count = start.shape[2]
        # torch aligns its memory to cache lines; NumPy does not.
        rows = start.new_empty(layout.first_sum(self.rows) + self.sums, layout.row_length(count)).numpy()
        rows.fill(0)
        ids, place = np.arange(rows.shape[1], dtype=np.int32), np.arange(count, dtype=np.int32)
        shuffled = count >= SHUFFLE.get(self.search[b], math.inf) and self.reach[b] < math.inf
        if shuffled:
            ids[:count] = loop.in_cell_order(start[b].numpy(), self.box, self.reach[b])
            place[ids[:count]] = np.arange(count, dtype=np.int32)
        fixed = self.fixed[b].numpy()
        rows[len(self.rows.state) :][: len(fixed), :count] = fixed[:, ids[:count]] if shuffled else fixed
        shared = np.empty(count, np.uint32), np.zeros(threads), team.new_team(threads)
        return loop.Swarm(rows, self.numbers[b].numpy(), ids, place, shuffled, *shared, self.rows.first_anchor)


def _each(work: Callable[[int], T], count: int, threads: int) -> list[T]:
    if min(count, threads) == 1:
        return [work(k) for k in range(count)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, range(count)))
