"""Feed a batch to the compiled loops. A thread takes some of the replicas, or a team of threads takes one."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchswarm.compiler.cpu import backward, kernels, layout, machine
from torchswarm.engines.compiled import CompiledEngine
from torchswarm.engines.fused import loop, replicas, team
from torchswarm.engines.gradients import Inputs, Plan
from torchswarm.models import Model
from torchswarm.neighbors.graph import periodic_box
from torchswarm.space import Space
from torchswarm.state import State

SLOW = 0.002
"""A list pays if a step covers less than this share of the reach."""
SHUFFLE = {loop.LISTED: 256, loop.TILED: 50_000}
"""From so many particles on, it pays to put them in the order of their cells."""
TOPOLOGICAL = {"voronoi": loop.VORONOI, "nearest": loop.NEAREST}
PER_THREAD = 4000
"""The fewest particles that are worth a thread of their own, if they have the neighbours within a radius."""
DEARER = {"topological": 4, "all pairs": 32}
"""A particle counts as so many of those."""
SHARES = 8
"""The replicas are dealt out in so many shares for each thread, since some may take longer than others."""


class FusedEngine(CompiledEngine):
    """Compiles on construction. The number of threads changes only the speed."""

    def __init__(
        self, model: Model, space: Space, like: State, threads: int, checkpoint_every: int | None = None
    ) -> None:
        super().__init__(model := model.drawn_for(like), space, like, checkpoint_every)
        self.threads, double = threads, like.position.dtype == torch.float64
        reach, real = np.array(self.reach), np.finfo(np.float64 if double else np.float32)
        # The two ways sum in different orders. So the choice rests on a replica's own parameters and nothing else.
        search = np.where((np.array(self.drift) < SLOW * reach) & (reach < math.inf), loop.LISTED, loop.TILED)
        if model.neighbors in TOPOLOGICAL:
            search.fill(TOPOLOGICAL[model.neighbors])
        shuffled = np.zeros(like.replicas, bool)
        addresses = np.zeros((like.replicas, len(kernels.NAMES + backward.NAMES)), np.int64)
        self.kept = np.empty(0, np.int64)
        for way in set(search.tolist()):
            shuffled[search == way] = like.particles >= SHUFFLE.get(way, math.inf)
            addresses[search == way] = self._compile(model, double, listed=way != loop.TILED)
        box = periodic_box(space).astype(real.dtype).astype(float)  # as the kernels round it
        rules = model.neighbor_count if model.neighbors == "nearest" else None, model.neighbors == "voronoi" or None
        searches = search, shuffled & (reach < math.inf), reach, 0.2 * reach, *rules, box, float(real.eps)
        self.setting = loop.Setting(addresses, *searches, self.rows.first_anchor)
        if (double, model.neighbors) not in _LOADED:  # have Numba compile or load now, and not in a timed stretch
            self.advance(like, 0, [])
            _LOADED.add((double, model.neighbors))

    def _compile(self, model: Model, double: bool, listed: bool) -> tuple[int, ...]:
        """The addresses of the kernels. Those that go backward are 0 if there is no adjoint."""
        code, self.sums = kernels.write_kernels(model, self.space, double, listed)
        if self.adjoint is None:
            return *machine.addresses(code, kernels.NAMES), 0, 0
        source = backward.write_backward(self.adjoint, self.sums, double, listed)
        self.kept = np.array(source.kept)
        return *machine.addresses(code, kernels.NAMES), *machine.addresses(source.code, backward.NAMES)

    def stride(self, steps: int, seconds: float) -> int:
        return max(16, super().stride(steps, seconds))  # a stretch costs several steps' time to set up

    def run_forward(self, inputs: Inputs, plan: Plan) -> tuple[Tensor, list[int]]:
        count, *shape = inputs.start.shape
        frames, sound = inputs.start.new_empty(count, len(plan.marks) + 1, *shape), np.empty(count, np.int64)
        work = functools.partial(replicas.run_forward, frames.numpy(), sound)
        self._share(work, inputs, plan, layout.first_sum(self.rows) + self.sums, 0)
        return frames, sound.tolist()

    def run_back(self, inputs: Inputs, plan: Plan, of_frames: Tensor, slopes: Tensor) -> None:
        assert self.adjoint is not None
        work = functools.partial(replicas.run_backward, of_frames.numpy(), slopes.numpy(), self.adjoint.knots)
        self._share(work, inputs, plan, layout.first_slope(self.rows, self.sums) + slopes.shape[1], plan.steps)

    def _share(self, work: Callable[..., None], inputs: Inputs, plan: Plan, rows: int, taped: int) -> None:
        """Have threads do the `work`, each team with so many `rows`, and with a tape for so many steps."""
        count, _, particles = inputs.start.shape
        start, numbers, fixed, keys = (tensor.contiguous().numpy() for tensor in inputs)
        task = loop.Task(start, numbers, fixed, keys, plan.step, plan.steps, np.array([*plan.marks], dtype=np.int64))
        kind = "all pairs" if min(self.reach) == math.inf else "metric"
        cost = DEARER.get("topological" if self.model.neighbors in TOPOLOGICAL else kind, 1)
        size = max(1, min(self.threads // count, cost * particles // PER_THREAD))
        shares = min(count, SHARES * self.threads) if self.threads > 1 else 1
        bounds = list(itertools.pairwise(k * count // shares for k in range(shares + 1)))

        def run_share(k: int) -> None:
            first, last = bounds[k]
            swarm = self._swarm(inputs.start, rows, taped, size)

            def run_thread(thread: int) -> None:
                try:
                    work(self.setting, task, swarm, thread, first, last)
                except BaseException:
                    team.disband(swarm.team)
                    raise

            _each(run_thread, len(swarm.moved), len(swarm.moved))

        _each(run_share, shares, self.threads)

    def _swarm(self, start: Tensor, rows: int, taped: int, threads: int) -> loop.Swarm:
        count, length = start.shape[2], layout.row_length(start.shape[2])
        aligned = start.new_empty(rows, length).numpy()  # to cache lines, which NumPy's own memory is not
        tape = np.empty((taped, len(self.kept), count), aligned.dtype)
        order = np.empty(length, np.int32), np.empty(count, np.int32)
        shared = np.empty(count, np.uint32), np.zeros(threads), team.new_team(threads)
        return loop.Swarm(aligned, *order, *shared, tape, self.kept)


_LOADED: set[tuple[bool, str]] = set()


def _each(work: Callable[[int], None], count: int, threads: int) -> None:
    if min(count, threads) == 1:
        for k in range(count):
            work(k)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(count)))
