"""Feed a batch to the compiled loop, one replica to a thread."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchswarm.engines.compiled import CompiledEngine
from torchswarm.engines.fused import kernels, layout, loop
from torchswarm.models import Model
from torchswarm.neighbors.graph import periodic_box
from torchswarm.simd import machine
from torchswarm.space import Space
from torchswarm.state import State

SLOW = 0.002
"""A list pays if a step covers less than this share of the reach."""


class FusedEngine(CompiledEngine):
    """Compiles on construction. The number of threads changes only the speed."""

    def __init__(self, model: Model, space: Space, like: State, threads: int) -> None:
        super().__init__(model, space, like)
        self.threads, dtype = min(threads, like.replicas), like.position.dtype
        # The two ways sum in different orders. So the choice rests on a replica's own parameters and nothing else.
        self.search = [
            loop.VORONOI if model.voronoi else loop.LISTED if step < SLOW * radius < math.inf else loop.TILED
            for step, radius in zip(self.drift, self.reach, strict=True)
        ]
        self.skin = [0.2 * radius for radius in self.reach]
        self.box = torch.from_numpy(periodic_box(space)).to(dtype).double().numpy()  # as the kernels round it

        self.kernels = {}
        for search in set(self.search):
            source = kernels.write_kernels(model, space, dtype == torch.float64, search != loop.TILED)
            self.kernels[search], self.sums = machine.addresses(source.code, kernels.NAMES), source.sums
        self.advance(like[0], 0, [])  # have Numba compile or load the loop now, and not in a timed stretch

    def run(self, state: State, start: Tensor, steps: int, marks: Sequence[int], frames: Tensor) -> list[int]:
        replicas, fields, count = start.shape
        arrays, begin, at = frames.numpy(), start.numpy(), np.array([*marks], dtype=np.int64)
        keys = list(zip(state.seed.tolist(), state.replica.tolist(), strict=True))

        def run(b: int) -> int:
            # torch aligns its memory to cache lines; NumPy does not.
            rows = start.new_empty(layout.FIRST_SUM + self.sums, layout.row_length(count)).numpy()
            rows.fill(0)
            rows[:fields, :count] = begin[b]
            counters = np.array([count, rows.shape[1], state.step, *keys[b]], dtype=np.int64)
            search = self.search[b], self.box, self.reach[b], self.skin[b], float(np.finfo(rows.dtype).eps)
            sound, self.skin[b] = loop.run_steps(
                self.kernels[self.search[b]], rows, self.numbers[b].numpy(), counters, *search, steps, at, arrays[b]
            )
            arrays[b, -1] = rows[:fields, :count]
            return sound

        if min(self.threads, replicas) == 1:
            return [run(b) for b in range(replicas)]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(run, range(replicas)))
