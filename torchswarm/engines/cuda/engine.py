"""Launch the kernels on torch's own tensors and stream. The host waits once a stretch, to learn of a blow-up."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from numba import cuda
from torch import Tensor

from torchswarm.compiler.cuda.laws import write_laws
from torchswarm.engines.compiled import CompiledEngine
from torchswarm.engines.cuda import kernels
from torchswarm.models import Model
from torchswarm.neighbors.graph import periodic_box
from torchswarm.neighbors.grid import grid_shape
from torchswarm.neighbors.skin import best_skin
from torchswarm.space import Open, Space
from torchswarm.state import State

SMALL = 1024
"""The most particles for one block."""
BLOCK = 256
"""Threads. So many fit on a multiprocessor however many registers a law takes."""
LIST = 128
"""The longest Verlet list."""


class CudaEngine(CompiledEngine):
    """Compiles on construction, which takes some seconds in each new process."""

    def __init__(self, model: Model, space: Space, like: State) -> None:
        super().__init__(model := model.drawn_for(like), space, like)
        position, count = like.position, like.particles
        self.device, self.small, laws = position.device, count <= SMALL, write_laws(model, space)
        self.sums, self.numbers = laws.sums, self.numbers.to(self.device)
        places = kernels.Places(space.dimensions, len(self.rows.state), self.rows.first_anchor)
        self.kernels = kernels.build_kernels(
            laws.source, places, position.dtype == torch.float64, model.neighbors, model.neighbor_count, self.small
        )
        cells, shape = _cells(
            space, math.inf if self.small else max(self.reach), count, torch.finfo(position.dtype).eps
        )
        lengths = [
            (reach, best_skin(reach, drift, count / 16) if reach < math.inf else math.inf)
            for reach, drift in zip(self.reach, self.drift, strict=True)
        ]
        box = [*periodic_box(space), 0.0][:3]
        self.grid = position.new_tensor([[*box, *cells, *pair] for pair in lengths])
        self.shape, self.entries = torch.tensor(shape, device=self.device), math.prod(shape)
        self.advance(like, 1, [])

    def run(self, state: State, start: Tensor, steps: int, marks: Sequence[int], frames: Tensor) -> list[int]:
        rows = start.new_zeros(state.replicas, len(self.rows.names) + self.sums, state.particles)
        rows[:, : start.shape[1] + self.fixed.shape[1]] = torch.cat([start, self.fixed], 1)
        keys, sound = torch.stack([state.seed, state.replica], 1), torch.full_like(state.seed, steps)
        with self._stream() as stream:
            arrays = [_view(tensor) for tensor in (rows, self.numbers, keys, sound, frames, self.grid, self.shape)]
            (self._run_small if self.small else self._run_large)(state, arrays, stream, steps, marks)
        frames[:, -1] = rows[:, : start.shape[1]]
        return sound.tolist()

    def _run_small(self, state: State, arrays: list[Any], stream: Any, steps: int, marks: Sequence[int]) -> None:
        replicas, count = state.replicas, state.particles
        lengths, table = (state.image.new_empty(replicas, *size) for size in ((count,), (min(LIST, count), count)))
        first, every = marks[0] if marks else -1, marks[1] - marks[0] if len(marks) > 1 else 1
        launch = self.kernels.run_steps[replicas, min(BLOCK, 32 * math.ceil(count / 32)), stream]
        launch(*arrays, _view(lengths), _view(table), state.step, steps, first, every)

    def _run_large(self, state: State, arrays: list[Any], stream: Any, steps: int, marks: Sequence[int]) -> None:
        (rows, numbers, *_, grid, shape), size = arrays, (state.replicas, state.particles)
        entry, ordered, member = state.image.new_empty(size), state.image.new_empty(size), state.seed.new_empty(size)
        entries = torch.arange(self.entries + 1, dtype=entry.dtype, device=self.device).repeat(state.replicas, 1)
        first, frame_at = torch.empty_like(entries, dtype=torch.int64), {mark: k for k, mark in enumerate(marks)}
        launch = math.ceil(math.prod(size) / BLOCK), BLOCK, stream
        entry_view, *cells = map(_view, (entry, first, member))
        interact, move = self.kernels.interact[launch], self.kernels.move[launch]
        self.kernels.begin[launch](rows, grid, shape, entry_view)
        for taken in range(steps):
            torch.sort(entry, dim=1, stable=True, out=(ordered, member))
            torch.searchsorted(ordered, entries, out=first)
            interact(rows, numbers, grid, shape, *cells)
            move(*arrays, entry_view, state.step, taken, frame_at.get(taken + 1, -1))

    @contextlib.contextmanager
    def _stream(self) -> Iterator[Any]:
        if kernels.simulated():
            yield 0
            return
        with torch.cuda.device(self.device), cuda.gpus[self.device.index], warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Grid size")  # Numba's advice to use more replicas
            yield cuda.external_stream(torch.cuda.current_stream().cuda_stream)


def _view(tensor: Tensor) -> Any:
    """The same memory, as Numba takes it."""
    return tensor.numpy() if kernels.simulated() else cuda.as_cuda_array(tensor, sync=False)


def _cells(space: Space, reach: float, count: int, rounding: float) -> tuple[list[float], list[int]]:
    """The cells' entries of a kernel's `grid`, and the `shape` of the table that they are folded onto."""
    if reach == math.inf:
        return [0.0] * 9, [1, 1, 1]
    if isinstance(space, Open):  # scaling by a power of two is exact, however far a particle goes
        per_length, side = 2.0 ** -math.ceil(math.log2(reach)), int((4 * count) ** (1 / space.dimensions))
        return [0, 0, 0, *[per_length] * 3, *[math.inf] * 3], [side, side, side if space.dimensions == 3 else 1]
    corner, (width, height, depth) = [*space.corner, 0.0][:3], [*space.size, 0.0][:3]
    (nx, ny, nz), shape = grid_shape(width, height, depth, reach, count, rounding)
    return [*corner, nx / width, ny / height, depth and nz / depth, nx - 1, ny - 1, nz - 1], list(shape)
