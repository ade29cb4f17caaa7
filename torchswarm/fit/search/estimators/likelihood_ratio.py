"""The likelihood ratio: how a statistic goes with the score of the turns that led to it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchswarm.errors import InputError, require_count
from torchswarm.fit.search.ensemble import Ensemble
from torchswarm.fit.search.estimators.base import Estimator
from torchswarm.fit.search.problem import Problem, Purpose, Sample
from torchswarm.fit.search.sharing import from_all, my_rows
from torchswarm.fit.targets.assumptions import require_likelihood_ratio
from torchswarm.fit.targets.turns import in_turn_law, log_density, turn_law
from torchswarm.observables import Series
from torchswarm.simulation import simulate
from torchswarm.state import FIELDS, State

CHUNK = 20_000
"""Particle-steps that are scored at once."""


class LikelihoodRatio(Estimator):
    """d⟨S⟩/dθ = ⟨S · d log p(path)/dθ⟩, for parameters that act through turns with Gaussian noise.

    It never differentiates through time, so chaos does it no harm, and statistics need no gradient. It counts the
    turns of the `window` frames before each of `frames` frames. Its noise grows with the window and with N.
    """

    def __init__(self, window: int = 4, frames: int = 60, smoothing: float = 0.3) -> None:
        super().__init__()
        require_count("window", window)
        require_count("frames", frames, least=2)
        self.window, self.frames, self.smoothing = window, frames, smoothing

    def check(self, problem: Problem) -> None:
        for name in problem.free.places:
            if not any(in_turn_law(problem.free.model, c.space, name) for c in problem.conditions.values()):
                raise InputError(f"{name} does not act through the turns. Use the estimator finite_differences.")
        for ensemble in problem.ensembles:
            require_likelihood_ratio(problem.free, ensemble.condition.space, ensemble.start)

    def __call__(self, problem: Problem, point: Tensor) -> tuple[Sample, Tensor]:
        sample = problem.sample(point[None], brief=True)
        seeds = (problem.noise_seed(Purpose.GRADIENT, k) for k in range(len(problem.ensembles)))
        return sample, torch.cat(
            [self._slopes(e, point, seed) for e, seed in zip(problem.ensembles, seeds, strict=True)]
        )

    def _slopes(self, ensemble: Ensemble, point: Tensor, seed: int) -> Tensor:
        assert ensemble.state is not None
        condition, every = ensemble.condition, ensemble.every
        start = ensemble.state.reseed(seed)[my_rows(ensemble.state.replicas)]
        model, frames = ensemble.free.model_at(point.detach()), self.window + self.frames
        run = simulate(model, condition.space, start, frames * every, threads=ensemble.threads)
        assert run.turn_rate is not None
        after = [*(getattr(run, name) for name in FIELDS[:-1]), run.turn_rate * model.dt.item()]
        before = [
            torch.cat([first[:, None], rest[:, :-1]], 1) for first, rest in zip(start.fields(), after, strict=True)
        ]
        steps = start[torch.zeros(start.replicas * frames * every, dtype=torch.long)]
        steps = steps.replace(**{name: field.flatten(0, 1) for name, field in zip(FIELDS, before, strict=True)})
        turns, parts = after[-1].flatten(0, 1), torch.arange(steps.replicas)
        scores = [self._scores(ensemble, point, steps[p], turns[p]) for p in parts.split(CHUNK // start.particles + 1)]
        total = torch.cat(scores).view(start.replicas, frames, every, -1).sum(2).cumsum(1)

        coarse = run.cut(every - 1, None, every)
        rows = []
        for series in condition.measure(condition.observe(start, coarse)):
            # A value that needs later frames is known only at the last of them: so count back from the end.
            count = min(self.frames, series.value.shape[1])
            late = Series(*(tensor[:, tensor.shape[1] - count :].cpu().double() for tensor in series))
            end = torch.arange(frames - count, frames)
            begin = end - self.window - max(0, frames - series.value.shape[1])
            recent = total[:, end] - torch.where(begin[:, None] >= 0, total[:, begin.clamp(min=0)], 0.0)
            deviation = (late.value - late.mean().nan_to_num()[:, None]) * (late.weight > 0)
            rows.append((deviation[..., None] * recent).sum(1) / max(count, 1))
        return torch.cat(from_all(torch.stack(rows, 1))).mean(0)

    @torch.enable_grad()
    def _scores(self, ensemble: Ensemble, point: Tensor, states: State, turns: Tensor) -> Tensor:
        """(steps, P): d log p(turns)/d point of each step. A range gets its slope from the smoothed model."""
        free, space = ensemble.free, ensemble.condition.space
        points = point.detach().expand(states.replicas, -1).clone().requires_grad_()
        mean, deviation = turn_law(free.smoothed(free.model_at(points), self.smoothing), space, states)
        if free.sharp:
            mean = mean - mean.detach() + turn_law(free.model_at(point.detach()), space, states)[0]
        return torch.autograd.grad(log_density(turns - mean, deviation).sum(), points, materialize_grads=True)[0]
