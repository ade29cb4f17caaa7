"""The LightningModule of a fit to statistics."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor

from torchswarm.errors import BlowUpError, InputError, choose, require_count
from torchswarm.fit.methods.dashboard import Dashboard
from torchswarm.fit.methods.hosted import HostedFit
from torchswarm.fit.parameters import Bounds, FreeParameters
from torchswarm.fit.result import FitResult
from torchswarm.fit.search.estimators import ESTIMATORS, Estimator
from torchswarm.fit.search.estimators.differences import central_differences
from torchswarm.fit.search.gauss_newton import LONGEST_STEP, GaussNewton, Linear, full_step, whitening
from torchswarm.fit.search.history import Search
from torchswarm.fit.search.problem import Problem, Purpose, Sample
from torchswarm.fit.search.scan import best_start
from torchswarm.fit.targets.conditions import Condition
from torchswarm.fit.targets.data import SwarmData, Targets
from torchswarm.fit.targets.recorded import Recorded
from torchswarm.fit.verdict.conclusion import conclude
from torchswarm.fit.verdict.prediction import Prediction
from torchswarm.models import Model
from torchswarm.state import State

CHECKPOINT_VERSION = 2
"""Version 1 stepped in logarithms alone, and took recordings with no camera and no repairs."""


class SwarmFit(HostedFit):
    """Fits the `free` parameters of `model`, starting from their values there. Afterwards, read `result`.

    The residual always comes from the exact model. After a `scan` of so many points, the fit approaches the targets
    on brief runs, with slopes from the `estimator`. It takes Gauss–Newton steps, or those of the torch `optimizer`
    that this function builds from a list of parameters. It always finishes with Gauss–Newton steps on central
    differences of full runs, and stops when it has settled, or after `iterations`. It logs `loss` and `val_loss`.

    `scales` may say how large each signed parameter would be if it mattered. That helps where one starts near zero.
    With a `slack`, the fit accepts a miss of up to that share in the finer statistics, to keep the essential ones. The
    verdict does not.
    """

    result: FitResult
    answer: Tensor
    problem: Problem
    sample: Sample
    free_runs: dict[str, Prediction]
    draws: dict[str, dict[str, Tensor]]

    def __init__(
        self,
        model: Model,
        free: Sequence[str],
        *,
        bounds: Bounds | None = None,
        estimator: str | Estimator = "finite_differences",
        optimizer: Callable[[list[torch.nn.Parameter]], torch.optim.Optimizer] | None = None,
        scan: int = 8,
        iterations: int = 40,
        seed: int = 0,
        threads: int | None = None,
        scales: Mapping[str, float] | None = None,
        slack: float = 0.0,
    ) -> None:
        super().__init__()
        require_count("iterations", iterations)
        require_count("scan", scan, least=0)
        require_count("seed", seed, least=0)
        self.automatic_optimization = False
        self.free, self.build_optimizer = FreeParameters(model, free, bounds, scales), optimizer
        self.estimator = estimator if isinstance(estimator, Estimator) else choose("estimator", estimator, ESTIMATORS)()
        self.scan, self.iterations, self.seed, self.threads = scan, iterations, seed, threads
        self.slack = slack
        self.point = torch.nn.Parameter(self.free.start.clone())
        self.search = Search(widths=torch.full_like(self.free.start, 0.15))
        self.scalars: dict[str, float] = {}
        self.unprocessed = False
        self.hparams.update(self.free.hyperparameters(), estimator=type(self.estimator).__name__, scan=scan, seed=seed)
        self._log_hyperparams = False  # the dashboard logs them with their metrics

    def prepare(self, targets: Targets) -> None:
        """Build the replicas. It raises for whatever does not go together, so call it early to check a fit."""
        self.problem = Problem(targets.fitted, self.free, self.seed, self.threads, self.slack)
        self.held_out = Problem(targets.held_out, self.free, self.seed + 1, self.threads) if targets.held_out else None
        self.estimator.check(self.problem)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, SwarmData):
            raise InputError("a SwarmFit needs a SwarmData: call trainer.fit(fit, data).")
        self.prepare(data.targets)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """The one that approaches, and the one that finishes."""
        approach, finish = (GaussNewton(self.point, self.free.low, self.free.high) for _ in range(2))
        return [self.build_optimizer([self.point]) if self.build_optimizer else approach, finish]

    def configure_callbacks(self) -> list[lightning.Callback]:
        return [Dashboard()]

    def training_step(self, *_: Any) -> None:
        search, self.scalars = self.search, {}
        limits = (self.iterations, self.trainer.max_epochs, self.trainer.max_steps)
        budget = min(limit for limit in limits if limit and limit > 0)
        if not search.settled and search.iteration < budget:
            if search.iteration == 0 and self.scan:
                self.point.data.copy_(best_start(self.problem, self.scan))
            search.finishing |= search.iteration >= 2 * budget // 3
            try:
                self._iterate(self.point.detach().clone())
            except BlowUpError as error:
                if not search.points:
                    raise
                self._note(f"Near {self.free.describe(self.point)}, {error} The fit stepped back.")
                self.point.data.lerp_(search.points[-1], 0.75)
                search.widths, search.estimates = search.widths / 2, []
            search.iteration = self.problem.iteration = search.iteration + 1
        self.trainer.should_stop = search.settled or search.iteration >= budget

    def _iterate(self, point: Tensor) -> None:
        search, problem, free = self.search, self.problem, self.free
        finishing = search.finishing
        self.sample, jacobian = (
            central_differences(problem, point, search.widths) if finishing else self.estimator(problem, point)
        )
        search.points.append(point)
        search.means.append(self.sample.means[0])
        residual, weighting = self.sample.means[0] - problem.target, problem.weighting(self.sample)
        self._record(point, problem.loss(self.sample))
        if not jacobian.isfinite().all():
            self._note("A gradient was not finite, and was not applied. The fit went on with finite differences.")
            search.finishing = True
            return
        if finishing:
            search.add(jacobian, weighting)
            linear = search.linear(residual, problem.target, free.signed)
        else:  # far from the targets, the most precise statistic must not drown the others
            white = whitening(weighting.shrunk() + (0.05 * residual).square().diag(), problem.target)
            linear = self._strengths_first(Linear(white @ residual, white @ search.blend(jacobian)), point)
        step = full_step(linear, free.low - point, free.high - point)
        self._step(linear, finishing)

        calm = search.within_noise(linear, step, problem.run_share(self.sample) if finishing else 1.0)
        if not finishing:
            crawling = self.build_optimizer is None and (self.point - point).abs().max() < 0.04
            search.finishing = bool(calm or crawling)
        else:
            search.estimates = [*search.estimates, point + step] if calm else []
            if calm:
                self.point.data.copy_(torch.stack(search.estimates).mean(0))
        free.project(self.point.data, point)

    def _strengths_first(self, linear: Linear, point: Tensor) -> Linear:
        """Hold the ranges while a strength is far off. Else a range makes up for it, and may grow beyond the swarm.

        That needs a recording, whose turns show each strength by itself. With typed targets alone, a strength would
        make up for the range that is held, and lead the fit to another minimum.
        """
        free = self.free
        if not any(isinstance(condition, Recorded) for condition in self.problem.conditions.values()):
            return linear
        far = full_step(linear, free.low - point, free.high - point).abs() > LONGEST_STEP / 2
        if not (far & free.signed).any():
            return linear
        return linear._replace(jacobian=linear.jacobian * ~free.ranges)

    def _step(self, linear: Linear, finishing: bool) -> None:
        gradient = 2 * linear.jacobian.T @ linear.residual / len(linear.residual)
        self.scalars["update/gradient_norm"] = gradient.norm().item()
        for name, value in zip(self.free.names, gradient.abs().tolist(), strict=True):
            self.scalars[f"update/gradient_norm/{name}"] = value
        optimizer = self.optimizers()[finishing]  # type: ignore[index]

        def closure() -> Linear | Tensor:
            self.point.grad = gradient.clone()
            return linear if isinstance(optimizer.optimizer, GaussNewton) else linear.residual.square().mean()

        optimizer.step(closure)

    def _record(self, point: Tensor, loss: float) -> None:
        self.log("loss", loss, prog_bar=True, logger=False, batch_size=1)
        self.scalars = {"loss": loss} | {f"parameter/{name}": value for name, value in self.free.values(point).items()}
        for name, value in zip(self.problem.names, self.sample.means[0].tolist(), strict=True):
            self.scalars[f"statistic/{name}"] = value
        self.scalars |= {f"update/{name}": value for name, value in self.estimator.memory.items()}

    def _note(self, message: str) -> None:
        warnings.warn(message, stacklevel=1)
        self.search.notes.append(message)

    def validation_step(self, *_: Any) -> None:
        if self.trainer.sanity_checking:
            return
        problem = self.held_out or self.problem
        problem.iteration = self.search.iteration
        try:
            loss = problem.loss(problem.sample(self.point.detach()[None], Purpose.VALIDATE))
        except BlowUpError:  # the next iteration will report it and step back
            loss = torch.finfo(torch.float32).max
        self.log("val_loss", loss, logger=False, batch_size=1)
        for logger in self.loggers:
            logger.log_metrics({"loss/validation": loss}, self.search.iteration)

    def on_train_end(self) -> None:
        search, problem = self.search, self.problem
        if search.estimates:
            point = search.answer(problem.target, self.free.low, self.free.high)
            self.free.project(point, self.point.detach())
        else:
            point = search.best(problem.target, problem.whitening(problem.sample(search.points[-1][None])))
            try:
                sample, jacobian = central_differences(problem, point, search.widths)
            except BlowUpError:  # on the brink there is no slope to be had, and so no error bar
                sample, jacobian = problem.sample(point[None]), point.new_zeros(len(problem.target), len(point))
            search.add(jacobian, problem.weighting(sample))
        self.answer = point
        self.result, self.sample, self.free_runs, self.draws = conclude(problem, self.held_out, point, search)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchswarm"] = {
            "format_version": CHECKPOINT_VERSION,
            "identity": self._identity(),
            "scales": self.free.scales,
            "unprocessed": self.unprocessed,
            "search": vars(self.search),
            "estimator": self.estimator.memory,
            "states": [ensemble.state and vars(ensemble.state.to("cpu")) for ensemble in self.problem.ensembles],
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        stored = checkpoint["torchswarm"]
        if stored["format_version"] > CHECKPOINT_VERSION:
            raise InputError("this checkpoint was written by a newer torchswarm. Upgrade to resume it.")
        if stored.get("unprocessed", True):
            self._take_recordings_as_they_are()
        names, target = self._identity()
        if stored["identity"][0] != names or not torch.allclose(stored["identity"][1], target, rtol=1e-9, atol=0):
            raise InputError("this checkpoint is of a fit with other free parameters or targets. Start a new fit.")
        self.free.use_scales(stored.get("scales", torch.zeros_like(self.free.scales)))
        self.search, self.estimator.memory = Search(**stored["search"]), stored["estimator"]
        self.problem.iteration = self.search.iteration
        for ensemble, state in zip(self.problem.ensembles, stored["states"], strict=True):
            ensemble.state = state and State(**state).to(ensemble.start.position.device)

    def _take_recordings_as_they_are(self) -> None:
        def plain(problem: Problem | None) -> dict[str, Condition]:
            conditions = problem.conditions if problem else {}
            return {label: one.unprocessed() if isinstance(one, Recorded) else one for label, one in conditions.items()}

        self.unprocessed = True
        self.prepare(Targets(plain(self.problem), plain(self.held_out)))

    def _identity(self) -> tuple[list[str], Tensor]:
        return self.free.names + self.problem.names, self.problem.target
