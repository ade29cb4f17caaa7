"""The replicas of one condition, and the statistics that the exact model gives them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.fit.conditions import SHORTEST, Condition
from torchswarm.fit.parameters import FreeParameters
from torchswarm.observables import Series
from torchswarm.simulation import simulate
from torchswarm.state import State
from torchswarm.trajectory import Trajectory


class Sample(NamedTuple):
    """One run at M points: the statistics (M, K), and the first point's series, first replica and last state."""

    means: Tensor
    series: list[Series]
    run: Trajectory
    final: State


class Ensemble:
    """Runs a condition's replicas at any points. All points of one call share their starts and their noise."""

    def __init__(self, condition: Condition, free: FreeParameters, seed: int, threads: int | None = None) -> None:
        self.condition, self.free, self.seed, self.threads = condition, free, seed, threads
        self.every, self.start = condition.every(free.model), condition.start(free.model)
        self.state: State | None = None
        self.runs = 0

    def sample(self, points: Tensor, share: float = 1.0, fresh: bool = False) -> Sample:
        """Run at `points` (M, P) with new noise. Persistent replicas run for a `share` of the full length."""
        condition, self.runs = self.condition, self.runs + 1
        state, frames, warmup = self.start, condition.frames, condition.warmup_steps
        if condition.persistent:
            frames = max(SHORTEST, round(share * frames))
            if self.state is not None and not fresh:
                state, warmup = self.state, frames // 3 * self.every  # time to settle at the new point
        seed = int(np.random.SeedSequence([self.seed, self.runs]).generate_state(1, np.uint64)[0] >> 1)
        state, rows = state.reseed(seed), torch.arange(condition.replicas)

        samples = []
        for point in points.detach():  # one at a time keeps memory low, and the replicas fill the threads
            model = self.free.model_at(point)
            with torch.no_grad():
                run = simulate(
                    model,
                    condition.space,
                    state,
                    frames * self.every,
                    self.every,
                    warmup_steps=warmup,
                    threads=self.threads,
                )
                seen = condition.observe(state, run, rows)
                series = condition.measure(seen)
            assert run.final is not None
            means = torch.stack([pooled_mean(one) for one in series]).cpu()
            for name, mean in zip(condition.statistics, means, strict=True):
                if not mean.isfinite():
                    raise InputError(f"{name} cannot be measured in a run of {frames} frames. Lengthen the run.")
            samples.append(Sample(means, series, seen[0], run.final))
        self.state = samples[0].final
        return samples[0]._replace(means=torch.stack([sample.means for sample in samples]))


def pooled_mean(series: Series) -> Tensor:
    """The mean over replicas and frames, in float64."""
    return Series(*(tensor.double().flatten() for tensor in series)).mean()
