"""From values of the free parameters to the statistics of simulated recordings, for simulation-based inference."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.search.problem import Problem, Purpose
from torchswarm.fit.targets.data import Conditions, SwarmData
from torchswarm.models import Model

CHUNK = 256
"""So many recordings are held in memory at a time."""


class Simulator:
    """Call it with values (M, P) of the parameters `names`, to get the `statistics` (M, K) of M new recordings.

    Each recording is simulated from the real one's starts, and filmed by its camera. `observed` (K,) holds the real
    one's statistics. For typed targets, a recording is one replica's run, to which a target's stated error is added.
    Every call has new noise, and the same `seed` repeats the sequence. A statistic that has no value in a recording,
    such as the alignment of neighbours where none meet, is NaN there.

    Given a mapping from the names to values, as pyABC does, it returns a dictionary of the statistics.
    """

    def __init__(
        self, model: Model, free: Sequence[str], conditions: Conditions, seed: int = 0, threads: int | None = None
    ) -> None:
        self.free = FreeParameters(model, free)
        self._problem = Problem(SwarmData(conditions).targets.fitted, self.free, seed, threads)
        self.names, self.statistics, self.observed = self.free.names, self._problem.names, self._problem.target.float()

    def __call__(self, values: Any) -> Any:
        if isinstance(values, Mapping):
            if set(values) != set(self.names):
                raise InputError(f"give a value for each of {', '.join(self.names)}, and for nothing else.")
            found = self([values[name] for name in self.names])
            return dict(zip(self.statistics, found.tolist(), strict=True))
        values = torch.as_tensor(values, dtype=torch.float64).detach().cpu()
        if values.ndim not in (1, 2) or values.shape[-1] != len(self.names) or not values.numel():
            wanted = f"a column for each of {', '.join(self.names)}"
            raise InputError(f"the values have the shape {tuple(values.shape)}. Give {wanted}.")
        rows = values.reshape(-1, len(self.names))
        self.free.model_with(rows)  # refuses values that the model cannot have
        found = torch.cat([self._recordings(chunk) for chunk in self.free.point_of(rows).split(CHUNK)])
        return found.float().reshape(*values.shape[:-1], -1)

    def _recordings(self, points: Tensor) -> Tensor:
        problem, columns = self._problem, []
        problem.iteration += 1
        for k, ensemble in enumerate(problem.ensembles):
            condition, seed = ensemble.condition, problem.noise_seed(Purpose.INFER, k)
            rows = points.repeat_interleave(condition.segments, 0)
            (outcome,) = ensemble.run_rows([rows], ensemble.start, seed, condition.frames, condition.warmup_steps)
            found = condition.recordings(outcome.series)
            noise = torch.randn(found.shape, generator=torch.Generator().manual_seed(seed), dtype=found.dtype)
            columns.append(found + condition.stated_errors() * noise)
        return torch.cat(columns, 1)
