"""The LightningModule of a fit."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch import Tensor

from torchswarm.errors import require_count
from torchswarm.fit.conditions import Condition
from torchswarm.fit.dashboard import Dashboard
from torchswarm.fit.ensemble import Ensemble, Sample
from torchswarm.fit.estimators import finite_differences, truncated_autograd
from torchswarm.fit.gauss_newton import GaussNewton, Linear, full_step, whitening
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.result import FitResult, compare, conclude
from torchswarm.models import Model
from torchswarm.simulation import checked_start
from torchswarm.space import Periodic

AVERAGED = 5
"""The result is the mean of this many settled iterations."""
WIDTHS = (0.02, 0.25)
"""The range of a finite difference's half-width, in the logarithm of the parameter."""


class SwarmFit(lightning.LightningModule):
    """Fits the `free` parameters of `model`, starting from their values there. Afterwards, read `result`.

    The residual always comes from the exact model. The fit first approaches the targets on a Jacobian from
    autograd, over `window` frames of the model with this `smoothing`. It then finishes on finite differences,
    which also give the errors. It stops when it has settled, or after `iterations`.
    """

    result: FitResult
    sample: Sample
    ensemble: Ensemble

    def __init__(
        self,
        model: Model,
        free: Sequence[str],
        iterations: int = 40,
        window: int = 4,
        smoothing: float = 0.3,
        seed: int = 0,
        threads: int | None = None,
    ) -> None:
        super().__init__()
        require_count("iterations", iterations)
        require_count("window", window, least=3)
        self.automatic_optimization = False
        self.free = FreeParameters(model, free)
        self.iterations, self.window, self.smoothing, self.seed, self.threads = (
            iterations,
            window,
            smoothing,
            seed,
            threads,
        )
        self.point = torch.nn.Parameter(self.free.start.clone())
        self.finishing, self.calm = False, 0
        self.widths = torch.full_like(self.free.start, 0.15)
        self.jacobians: list[Tensor] = []
        self.estimates: list[Tensor] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = GaussNewton(self.point, self.free.low, self.free.high)
        return self.optimizer

    def configure_callbacks(self) -> list[lightning.Callback]:
        return [Dashboard()]

    def prepare(self, condition: Condition) -> None:
        """Build the replicas. It raises for whatever does not go together, so call it early to check a fit."""
        self.ensemble = Ensemble(condition, self.free, self.seed, self.threads)
        checked_start(self.free.model.replace(smoothing=self.smoothing), condition.space, self.ensemble.start)
        if isinstance(condition.space, Periodic):
            for name in self.free.names:
                if self.free.model.quantities[name].is_range:
                    self.free.limit(name, 0, min(condition.space.size) / 2 / (1 + self.smoothing / 2))

    def training_step(self, condition: Condition, index: int) -> None:
        if not hasattr(self, "ensemble"):
            self.prepare(condition)
        limits = (self.iterations, self.trainer.max_epochs, self.trainer.max_steps)
        budget, point = min(limit for limit in limits if limit and limit > 0), self.point.detach().clone()
        if not self.finishing and (self.calm >= 2 or self.current_epoch >= budget // 2):
            self.finishing, self.calm = True, 0
            self.optimizer.restart()

        problem = self._finish(point) if self.finishing else self._approach(point)
        self._log(point, problem)
        if not problem.jacobian.isfinite().all():
            warnings.warn(
                "a gradient was not finite, and was not applied. Finishing on finite differences.",
                stacklevel=1,
            )
            self.calm = 2
            return
        self.optimizers().step(lambda: problem)  # type: ignore[union-attr]
        if self.finishing:
            self._average(point, problem)
        else:
            self.calm = self.calm + 1 if (self.point - point).abs().max() < 0.05 else 0
        self.trainer.should_stop = len(self.estimates) >= AVERAGED or self.current_epoch + 1 >= budget

    def _approach(self, point: Tensor) -> Linear:
        self.sample = self.ensemble.sample(point[None], share=0.25)
        return self._linear(truncated_autograd(self.ensemble, point, self.window, self.smoothing))

    def _finish(self, point: Tensor) -> Linear:
        self.sample, jacobian = finite_differences(self.ensemble, point, self.widths)
        self.jacobians = [*self.jacobians, jacobian][-len(self.estimates) - 1 :]
        problem = self._linear(torch.stack(self.jacobians).mean(0))
        # Wide enough to stand clear of the noise, and no wider.
        self.widths = (4 / problem.jacobian.norm(dim=0)).clamp(*WIDTHS)
        return problem

    def _linear(self, jacobian: Tensor) -> Linear:
        condition = self.ensemble.condition
        residual, covariance = (
            self.sample.means[0] - condition.target,
            condition.weighting(self.sample.series),
        )
        self.loss = (whitening(covariance, condition.target) @ residual).square().mean()
        if not self.finishing:  # far from the targets, the most precise statistic must not drown the others
            covariance = covariance + (0.1 * residual).square().diag()
        white = whitening(covariance, condition.target)
        return Linear(white @ residual, white @ jacobian)

    def _average(self, point: Tensor, problem: Linear) -> None:
        """Once steps are within the noise, go to the mean of where they lead."""
        step = full_step(problem, self.free.low - point, self.free.high - point)
        left = problem.residual + problem.jacobian @ step
        gained = problem.residual.square().sum() - left.square().sum()
        noise = max(1.0, left.square().sum().item() / max(1, len(left) - len(step)))
        if gained > (2 + len(step)) * noise * (2 if self.estimates else 1) and step.abs().max() > 0.005:
            self.estimates = []
            return
        self.estimates.append(point + step)
        self.point.data.copy_(torch.stack(self.estimates).mean(0))

    def _log(self, point: Tensor, problem: Linear) -> None:
        condition, gradient = (
            self.ensemble.condition,
            2 * problem.jacobian.T @ problem.residual / len(problem.residual),
        )
        scalars: dict[str, Any] = {f"parameter/{name}": value for name, value in self.free.values(point).items()}
        scalars |= {f"statistic/{k}": v for k, v in zip(condition.statistics, self.sample.means[0], strict=True)}
        scalars |= {f"update/gradient_norm/{k}": v for k, v in zip(self.free.names, gradient.abs(), strict=True)}
        scalars["update/gradient_norm"] = gradient.norm()
        self.scalars = {"loss": self.loss.item()} | {name: float(value) for name, value in scalars.items()}
        self.log("loss", self.scalars["loss"], prog_bar=True, logger=False, batch_size=1)

    def on_train_end(self) -> None:
        point, held_out = (
            self.point.detach().clone(),
            getattr(getattr(self.trainer, "datamodule", None), "held_out", None),
        )
        if not self.jacobians:
            self._finish(point)
        self.sample = self.ensemble.sample(point[None], fresh=True)
        if held_out is not None:
            held_out = compare(held_out, Ensemble(held_out, self.free, self.seed + 1, self.threads).sample(point[None]))
        settled, condition = len(self.estimates) >= AVERAGED, self.ensemble.condition
        self.result = conclude(
            self.free, point, condition, self.sample, self.jacobians, settled, self.current_epoch, held_out
        )
