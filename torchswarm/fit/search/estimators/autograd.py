"""Backpropagation through a short window of the smoothed model."""

from __future__ import annotations

import torch
from torch import Tensor

from torchswarm.errors import require_count
from torchswarm.fit.search.ensemble import Ensemble
from torchswarm.fit.search.estimators.base import Estimator
from torchswarm.fit.search.problem import Problem, Purpose, Sample
from torchswarm.fit.search.sharing import from_all, my_rows
from torchswarm.observables import Series
from torchswarm.simulation import checked_start, simulate

SHORTEST_WINDOW = 3
MOST_STEPS = 256
CHOOSE_EVERY = 8


class TruncatedAutograd(Estimator):
    """Swarms are chaotic, so a long window gives noise. A short one gives too small a slope, of the right sign.

    `window` is in frames. By default it is doubled for as long as the gradient grows and its scatter between
    replicas stays in check. A statistic with no gradient, or with a lag beyond the window, gets a row of zeros.
    """

    def __init__(self, window: int | None = None, smoothing: float = 0.3) -> None:
        super().__init__()
        if window is not None:
            require_count("window", window, least=SHORTEST_WINDOW)
        self.window, self.smoothing = window, smoothing

    def check(self, problem: Problem) -> None:
        for ensemble in problem.ensembles:
            checked_start(
                problem.free.model.replace(smoothing=self.smoothing), ensemble.condition.space, ensemble.start
            )

    def __call__(self, problem: Problem, point: Tensor) -> tuple[Sample, Tensor]:
        sample = problem.sample(point[None], brief=True)
        scales = (
            problem.weighting(sample)
            .matrix.diagonal()
            .sqrt()
            .split([len(c.target) for c in problem.conditions.values()])
        )
        rows = []
        for k, ensemble in enumerate(problem.ensembles):
            key, seed = f"window/{k + 1}" if k else "window", problem.noise_seed(Purpose.GRADIENT, k)
            if self.window is None and (key not in self.memory or problem.iteration % CHOOSE_EVERY == 0):
                self.memory[key], slopes = self._choose(ensemble, point, seed, scales[k])
            else:
                self.memory[key] = self.window or self.memory[key]
                slopes = self._slopes(ensemble, point, seed, int(self.memory[key]))
            rows.append(_central(slopes))
        return sample, torch.cat(rows)

    def _choose(self, ensemble: Ensemble, point: Tensor, seed: int, scale: Tensor) -> tuple[int, Tensor]:
        def size_and_scatter(slopes: Tensor) -> tuple[Tensor, Tensor]:
            scaled = slopes / scale.clamp(min=1e-3 * scale.max().item() + 1e-12)[:, None]
            return scaled.square().mean(0).sum(0).sqrt(), (scaled - _central(scaled)).square().mean(0).sum(0).sqrt()

        chosen = window = SHORTEST_WINDOW
        best = self._slopes(ensemble, point, seed, window)
        size, scatter = size_and_scatter(best)
        while (window := 2 * window) * ensemble.every <= MOST_STEPS and window <= 4 * chosen:
            slopes = self._slopes(ensemble, point, seed, window)
            new_size, new_scatter = size_and_scatter(slopes)
            if not (new_scatter <= torch.maximum(2.5 * scatter, new_size / 3)).all():
                break  # chaos: without it, the scatter at most doubles with the window
            if (new_size > 1.2 * size).any():
                chosen, best, size = window, slopes, new_size
            scatter = new_scatter
        return chosen, best

    @torch.enable_grad()
    def _slopes(self, ensemble: Ensemble, point: Tensor, seed: int, window: int) -> Tensor:
        """(B, K, P): each replica has its own copy of the point, and so its own Jacobian."""
        assert ensemble.state is not None
        condition, state = ensemble.condition, ensemble.state.reseed(seed)[my_rows(ensemble.state.replicas)]
        points = point.detach().expand(state.replicas, -1).clone().requires_grad_()
        model = ensemble.free.model_at(points).replace(smoothing=self.smoothing)
        run = simulate(model, condition.space, state, window * ensemble.every, ensemble.every)
        rows: list[Tensor] = []
        for series in condition.measure(condition.observe(state, run)):
            late = Series(*(tensor[:, tensor.shape[1] // 2 :] for tensor in series))
            if late.value.requires_grad and late.weight.sum() > 0:
                rows += torch.autograd.grad(late.mean().sum(), points, retain_graph=True, materialize_grads=True)
            else:
                rows.append(torch.zeros_like(points))
        return torch.cat(from_all(torch.stack(rows, 1)))


def _central(slopes: Tensor) -> Tensor:
    """The mean of the middle half: a replica that met a chaotic burst would swamp a plain mean."""
    cut = len(slopes) // 4
    return slopes.sort(0).values[cut : len(slopes) - cut].mean(0) + 0 * slopes.sum(0)  # keeps a NaN in sight
