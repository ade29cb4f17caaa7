"""The replicas of one condition, run with the exact model."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.errors import BlowUpError, InputError
from torchswarm.fit.conditions import Condition
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.sharing import from_all, my_rows
from torchswarm.observables import Series
from torchswarm.simulation import checked_start, simulate
from torchswarm.state import State
from torchswarm.trajectory import Trajectory

BATCH = 500_000
"""Points share a batch up to this many particle-frames. That bounds the memory, and keeps it in the cache."""


class Outcome(NamedTuple):
    """The replicas at one point: each statistic's series, their last state, and the first one's run as it is seen."""

    series: list[Series]
    final: State
    run: Trajectory


class Ensemble:
    """`state` is where the replicas were last left. A persistent condition goes on from there."""

    def __init__(self, condition: Condition, free: FreeParameters, threads: int | None) -> None:
        self.condition, self.free, self.threads = condition, free, threads
        self.every = condition.every(free.model)
        self.start = checked_start(free.model, condition.space, condition.start(free.model))
        self.state: State | None = None

    def run(self, points: Tensor, seed: int, brief: bool, fresh: bool) -> list[Outcome]:
        """Run at each of `points` (M, P), all from the same starts and with the same noise."""
        condition = self.condition
        replicas, frames = condition.size(brief, fresh)
        state, warmup = self.start, condition.warmup_steps
        if condition.persistent and self.state is not None and not fresh:
            state, warmup = self.state, frames // 3 * self.every  # time to settle at the new point
        rows = my_rows(replicas)
        state, together = state.reseed(seed)[rows], max(1, BATCH // (replicas * frames * state.particles))
        outcomes: list[Outcome] = []
        for group in points.detach().split(together):
            mine: list[Outcome] | Exception
            try:
                mine = self._run(group, state, rows, frames, warmup)
            except BlowUpError as error:
                mine = BlowUpError(error.step, int(rows[error.replica % len(rows)]), error.dt)
            outcomes += [_joined(parts, state.position.device) for parts in zip(*from_all(mine), strict=True)]
        for name, series in zip(condition.statistics, outcomes[0].series, strict=True):
            if not (series.weight.sum() > 0 and series.value.isfinite().all()):
                raise InputError(f"{name} has no finite value in a run of {frames} frames. Lengthen the run.")
        return outcomes

    @torch.no_grad()
    def _run(self, points: Tensor, state: State, rows: Tensor, frames: int, warmup: int) -> list[Outcome]:
        condition, count = self.condition, len(rows)
        start, model = State.join([state] * len(points)), self.free.model_at(points.repeat_interleave(count, 0))
        steps, every = frames * self.every, self.every
        run = simulate(model, condition.space, start, steps, every, warmup_steps=warmup, threads=self.threads)
        seen = condition.observe(start, run, rows.repeat(len(points)))
        series = [Series(*(tensor.cpu().double() for tensor in one)) for one in condition.measure(seen)]
        assert run.final is not None
        return [
            Outcome([Series(one.value[part], one.weight[part]) for one in series], run.final[part], seen[part.start])
            for part in (slice(first, first + count) for first in range(0, start.replicas, count))
        ]


def _joined(parts: tuple[Outcome, ...], device: torch.device) -> Outcome:
    """One point's outcome from those of all processes."""
    series = [Series(*map(torch.cat, zip(*same, strict=True))) for same in zip(*(p.series for p in parts), strict=True)]
    return Outcome(series, State.join([part.final.to(device) for part in parts]), parts[0].run)
