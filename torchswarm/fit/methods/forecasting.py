"""The LightningModule of a fit to forecasts, which takes hundreds of parameters."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import lightning
import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchswarm.errors import BlowUpError, InputError, require_count
from torchswarm.fit.methods.dashboard import LawDashboard
from torchswarm.fit.methods.hosted import HostedFit
from torchswarm.fit.parameters import Bounds, FreeParameters
from torchswarm.fit.result import FitResult, Forecasts, Individuals, Law, Parameter
from torchswarm.fit.search.history import Search
from torchswarm.fit.search.penalized import Solution, Sums, solve
from torchswarm.fit.search.problem import Problem, Sample
from torchswarm.fit.search.twins import Twins
from torchswarm.fit.targets.data import SwarmData, Targets
from torchswarm.fit.targets.recorded import Recorded, precision_for
from torchswarm.fit.targets.windows import Windows
from torchswarm.fit.verdict.conclusion import conclude
from torchswarm.fit.verdict.prediction import Prediction
from torchswarm.fit.verdict.trials import cochran
from torchswarm.fit.verdict.uncertainty import Uncertainty, undetermined
from torchswarm.models import Model
from torchswarm.models.base.individuals import EACH

CHECKPOINT_VERSION = 1
SCORED = 40_000
"""An iteration takes enough windows for about so many individuals, and at least 8 windows for each parameter."""
VISITS = 12
"""The fit ends when each window has had so many twins. Their noise then adds a few per cent to the errors."""
PROBED = 200
"""So many windows for each parameter fix the curvature well enough."""
LONGEST_STEP = 0.7
"""In a parameter that is not a table."""


class ForecastFit(HostedFit):
    """Fits the `free` parameters of `model` to a recording, by short runs from its frames. Afterwards, read `result`.

    They may be numbers, tables, or values for each individual such as `speed_each`. It takes a `SwarmData` with one
    `Recorded` condition, whose statistics serve only for the verdict. `horizon` and `lag` are those of `Windows`.
    Without a `penalty` on roughness, each table's is chosen on blocks of frames that are held out in turn. `how` holds
    options of `simulate`. It logs `loss`, the mean distance between a forecast and its outcome, and `val_loss`.
    """

    result: FitResult
    problem: Problem
    sample: Sample | None
    free_runs: dict[str, Prediction]
    draws: dict[str, dict[str, Tensor]]

    def __init__(
        self,
        model: Model,
        free: Sequence[str],
        *,
        bounds: Bounds | None = None,
        horizon: int | None = None,
        lag: int | None = None,
        penalty: float | None = None,
        smoothing: float = 0.3,
        iterations: int = 40,
        seed: int = 0,
        scales: Mapping[str, float] | None = None,
        **how: Any,
    ) -> None:
        super().__init__()
        require_count("iterations", iterations)
        require_count("seed", seed, least=0)
        if penalty is not None and not 0 <= penalty < math.inf:
            raise InputError(f"the penalty must be zero or more, and finite, not {penalty}.")
        self.automatic_optimization = False
        self.free, self.horizon, self.lag, self.how = FreeParameters(model, free, bounds, scales), horizon, lag, how
        self.penalty, self.smoothing, self.iterations, self.seed = penalty, smoothing, iterations, seed
        self.point = torch.nn.Parameter(self.free.start.clone())
        self.search = Search(widths=torch.zeros(0))
        self.scalars: dict[str, float] = {}
        self.hparams.update(self.free.hyperparameters(), seed=seed)
        self._log_hyperparams = False  # the dashboard logs them with their metrics

    def prepare(self, targets: Targets) -> None:
        """Cut the windows. It raises for whatever does not go together, so call it early to check a fit."""
        condition, *others = targets.fitted.values()
        if others or not all(isinstance(one, Recorded) for one in (condition, *targets.held_out.values())):
            raise InputError("a fit to forecasts needs one recording. Give it with --data, and give no conditions.")
        assert isinstance(condition, Recorded)
        self._check_model(condition)
        threads = self.how.get("threads")
        self.problem = Problem(targets.fitted, self.free, self.seed, threads)
        self.held_out = Problem(targets.held_out, self.free, self.seed + 1, threads) if targets.held_out else None
        dtype, device = condition.placement
        dtype = precision_for(condition.footage, self.free.model, dtype, device)
        self.windows = Windows(condition.footage, self.horizon, self.lag, dtype, device, **self.how)
        later = [one.footage for one in targets.held_out.values() if isinstance(one, Recorded)]
        how = self.windows.horizon, self.windows.lag, dtype, device
        self.later_windows = Windows(later[0], *how, **self.how) if later else None
        self.twins = Twins(self.windows, self.free, self.smoothing)
        self.sums = Sums.empty(self.windows.blocks, len(self.point))
        enough = max(SCORED // condition.footage.recording.particles, 8 * len(self.point))
        self._size = min(enough, VISITS * len(self.windows) // 4)
        self._order = torch.randperm(len(self.windows), generator=torch.Generator().manual_seed(self.seed))

    def _check_model(self, condition: Recorded) -> None:
        model, footage = self.free.model, condition.footage
        reads = model.try_laws(dimensions=footage.recording.dimensions)
        hidden = [*model.variables, *(f"{name}_sd" for name in model.drawn_each)]
        if hidden := hidden + ["last turn"] * any(row.startswith("turn") for row in reads):
            raise InputError(
                f"a forecast starts from positions, which do not show {model.name}'s {hidden[0]}. "
                "Set fit.method to statistics."
            )
        for name, span in ((name, model.quantities[name].span) for name in self.free.places):
            if span in self.free.places:
                raise InputError(f"{span} only stretches {name}, whose knots are free too. Hold {span} fixed.")
            if model.quantities[name].each:
                footage.require_individuals()

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, SwarmData):
            raise InputError("a ForecastFit needs a SwarmData: call trainer.fit(fit, data).")
        self.prepare(data.targets)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """It takes the steps that `solve` finds, which stand in for the gradient."""
        return torch.optim.SGD([self.point], lr=1.0)

    def configure_callbacks(self) -> list[lightning.Callback]:
        return [LawDashboard()]

    @property
    def _done(self) -> bool:
        return self.search.settled and len(self.search.estimates) * self._size >= VISITS * len(self.windows)

    def training_step(self, *_: Any) -> None:
        search, self.scalars = self.search, {}
        limits = (self.iterations, self.trainer.max_epochs, self.trainer.max_steps)
        budget = min(limit for limit in limits if limit and limit > 0)
        if not self._done and search.iteration < budget:
            try:
                self.iterate()
            except BlowUpError as error:
                if not search.points:
                    raise
                search.notes.append(f"After iteration {search.iteration}, {error} The fit stepped back.")
                warnings.warn(search.notes[-1], stacklevel=1)
                self.point.data.lerp_(search.points[-1], 0.75)
            else:
                self.log("loss", self.scalars["loss"], prog_bar=True, logger=False, batch_size=1)
                self.optimizers().step()  # type: ignore[union-attr]
            search.iteration += 1
        self.trainer.should_stop = self._done or search.iteration >= budget

    def iterate(self) -> None:
        """Take the next windows, and put the way to the next point into the gradient.

        The fit first approaches, on the newest windows alone. Once its steps are within their noise, it keeps them all.
        """
        search, point, free = self.search, self.point.detach().clone(), self.free
        batches = self.windows.batches(self._windows_of(search.iteration))
        probing = len(search.estimates) * self._size < PROBED * len(point)
        found = [
            self.twins.pulls(point, one, self._seed(search.iteration, k), probing) for k, one in enumerate(batches)
        ]
        if not all(tensor.isfinite().all() for pulls in found for tensor in pulls):
            raise InputError("the forecasts have no finite gradient. Run `torchswarm check`, or lower fit.horizon.")
        if not search.estimates:
            self.sums.forget()
        for pulls in found:
            self.sums.add(pulls, point)
        self.solution = solve(self.sums, free, point, self.penalty)
        target = self._after(point, self.solution)
        sigmas = (target - point) / self.solution.covariance.diagonal().sqrt()
        if search.estimates or (search.points and sigmas.square().mean() < 4 and sigmas.abs().max() < 6):
            search.estimates.append(target)
        search.points.append(point)
        self.point.grad = point - target

        loss = sum(pulls.distance for pulls in found) / sum(pulls.scored.sum() for pulls in found)
        self.scalars = {"loss": float(loss), "update/step_in_errors": sigmas.square().mean().sqrt().item()}
        self.scalars |= {f"penalty/{name}": size for name, size in self.solution.penalties.items()}
        self.scalars |= {
            f"parameter/{name}": value for name, value in free.values(point).items() if name in free.places
        }

    def _after(self, point: Tensor, solution: Solution) -> Tensor:
        step = solution.step
        target = point + torch.where(self.free.linear, step, step.clamp(-LONGEST_STEP, LONGEST_STEP))
        self.free.project(target, point)
        return target

    def _windows_of(self, iteration: int) -> Tensor:
        return self._order[(iteration * self._size + torch.arange(self._size)) % len(self._order)]

    def _seed(self, *keys: int) -> int:
        return int(np.random.SeedSequence([self.seed, *keys]).generate_state(1, np.uint64)[0]) >> 2

    def validation_step(self, *_: Any) -> None:
        if self.trainer.sanity_checking:
            return
        windows = self.later_windows or self.windows
        some = torch.arange(0, len(windows), max(1, len(windows) // self._size))
        try:
            totals, counts = windows.scores(self.free.model_at(self.point.detach()), windows=some)
            loss = (totals.sum() / counts.sum()).item()
        except BlowUpError:  # the next iteration will report it and step back
            loss = torch.finfo(torch.float32).max
        self.log("val_loss", loss, logger=False, batch_size=1)
        for logger in self.loggers:
            logger.log_metrics({"loss/validation": loss}, self.search.iteration)

    def laws(self, point: Tensor | None = None, covariance: Tensor | None = None) -> dict[str, Law]:
        """Each free table with its errors. By default, those of the last iteration."""
        point = self.point.detach() if point is None else point
        covariance = self.solution.covariance if covariance is None else covariance
        return Law.all_at(self.free, point, covariance)

    def answer(self) -> tuple[Tensor, Solution]:
        """The point, and errors that include the doubt about the camera."""
        point, shared = self.search.points[-1], None
        if self.windows.footage.camera.stderr:
            batches = list(self.windows.batches(self._windows_of(0)))
            pulls = [self.twins.pull_of_jitter(point, one, self._seed(0, k)) for k, one in enumerate(batches)]
            shared = torch.stack(pulls).sum(0) / sum(one.scored.sum().item() for one in batches)
        solution = solve(self.sums, self.free, point, self.penalty, shared)
        return self._after(point, solution), solution

    def on_train_end(self) -> None:
        (point, solution), free = self.answer(), self.free
        loose, messages = undetermined(free, point, solution.covariance.diagonal())
        doubt = Uncertainty(solution.covariance, loose, None, messages)
        self.problem.iteration = self.search.iteration
        result, self.sample, self.free_runs, self.draws, _ = conclude(
            self.problem, self.held_out, point, self.search, doubt
        )
        windows, later = self.windows, self.later_windows
        scores = windows.score(result.model), None if later is None else later.score(result.model)
        forecasts = Forecasts(windows.lag, windows.horizon, solution.penalties, *scores)
        self.result = self._with_individuals(dataclasses.replace(result, forecasts=forecasts), point, doubt.covariance)

    def _with_individuals(self, result: FitResult, point: Tensor, covariance: Tensor) -> FitResult:
        """Values for each individual become `individuals`, and their mean a parameter. Knots are left to the `laws`."""
        free, footage, found = self.free, self.windows.footage, {}
        slopes, values = free.slopes_at(point), free.values_at(point)
        covariance, means = covariance * slopes.outer(slopes), {}
        for name, place in free.places.items():
            if name not in free.model.tables():
                means[name.removesuffix(EACH)] = torch.zeros_like(point)
                means[name.removesuffix(EACH)][place] = 1 / len(point[place])
            if free.model.quantities[name].each:
                own = values[place], covariance[place, place], self.windows.blocks
                found[name.removesuffix(EACH)] = _individuals(footage.require_individuals(), *own)
        mixing = torch.stack(list(means.values())) if means else point.new_zeros(0, len(point))
        covariance, loose = mixing @ covariance @ mixing.T, [not one.determined for one in result.parameters.values()]
        errors, determined = covariance.diagonal().sqrt(), mixing @ point.new_tensor(loose) < 0.5
        columns = mixing @ values, errors, mixing @ free.values_at(free.start), determined
        parameters = {name: Parameter(*row) for name, *row in zip(means, *map(Tensor.tolist, columns), strict=True)}
        correlation = (covariance / errors.outer(errors)).clamp(-1, 1).tolist()
        messages = result.messages + footage.mixed_individuals() * bool(found)
        return dataclasses.replace(
            result, parameters=parameters, correlation=correlation, individuals=found, messages=messages
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = {"format_version": CHECKPOINT_VERSION, "search": vars(self.search), "sums": vars(self.sums)}
        checkpoint["torchswarm_forecast"] = stored | {"identity": self._identity()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        stored = checkpoint.get("torchswarm_forecast", {"format_version": 0, "identity": None})
        if stored["format_version"] > CHECKPOINT_VERSION:
            raise InputError("this checkpoint was written by a newer torchswarm. Upgrade to resume it.")
        if stored["identity"] != self._identity():
            raise InputError("this checkpoint is of a fit with other free parameters or data. Start a new fit.")
        self.search, self.sums = Search(**stored["search"]), Sums(**stored["sums"])

    def _identity(self) -> list[Any]:
        windows = self.windows
        return [*self.free.names, windows.lag, windows.horizon, len(windows), f"{windows.typical_step:.9g}"]


def _individuals(ids: list[str], values: Tensor, covariance: Tensor, blocks: int) -> Individuals:
    """The test is Cochran's Q. A full covariance would be too noisy, since it comes from so few `blocks`."""
    centering = torch.eye(len(values), dtype=torch.float64) - 1 / len(values)
    variance = (centering @ covariance @ centering).diagonal() / (1 - 1 / len(values))
    chi_square = cochran(values, variance).item()
    p_value = float(stats.f.sf(chi_square / (len(values) - 1), len(values) - 1, blocks - 1))
    return Individuals(ids, values.tolist(), covariance.diagonal().sqrt().tolist(), chi_square, p_value)
