"""Fit a torque model to the observed turns, frame by frame. Nothing is simulated, unless jitter demands it."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchswarm.errors import InputError, require_count
from torchswarm.fit.methods.hosted import HostedFit
from torchswarm.fit.methods.matching import SwarmFit
from torchswarm.fit.methods.trainer import quiet_trainer
from torchswarm.fit.parameters import Bounds, FreeParameters
from torchswarm.fit.result import Estimates, Filming
from torchswarm.fit.targets.assumptions import nudged, require_scorable
from torchswarm.fit.targets.choice import turn_statistics
from torchswarm.fit.targets.data import SwarmData
from torchswarm.fit.targets.recorded import Recorded
from torchswarm.fit.targets.turns import Score, TurnData, Turns, in_turn_law
from torchswarm.fit.verdict.uncertainty import floored_inverse, sandwich, undetermined
from torchswarm.models import Model
from torchswarm.observables import Series
from torchswarm.observables.averages import covariance


@dataclass(frozen=True, repr=False)
class TurnResult(Estimates):
    """What a likelihood fit found, with its `Score` on the fitted and on the held-out frames."""

    fitted: Score
    held_out: Score | None

    def scores(self) -> tuple[list[str], list[list[Any]]]:
        """The headers, and a row for the fitted and the held-out frames."""
        scores = {"fitted": self.fitted, "held out": self.held_out}
        rows = [[name, str(s.turns), s.log_likelihood, f"{s.explained:.1%}"] for name, s in scores.items() if s]
        return ["frames", "turns", "log likelihood", "explained"], rows

    def describe(self) -> dict[str, Any]:
        scores = {"score": self.fitted._asdict(), "held_out": self.held_out and self.held_out._asdict()}
        return super().describe() | scores


class TurnFit(HostedFit):
    """Maximum likelihood for the `free` parameters of a model with Gaussian turns. Afterwards, read `result`.

    It refuses a model whose turns depend on what the recording does not show, such as the speeds.

    The torque at a frame is taken to act until the next. That is exact for one step a frame, and else biased toward
    weak torques. Radii are fitted in the model with this `smoothing`. Errors allow for correlation in time.

    Jitter passes for fast turning and strong alignment. Where it matters, the values are therefore corrected: they
    become those at which simulations, filmed by the same camera, turn as the recording does.
    """

    result: TurnResult

    def __init__(
        self,
        model: Model,
        free: Sequence[str],
        *,
        bounds: Bounds | None = None,
        iterations: int = 40,
        smoothing: float = 0.3,
        scales: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_count("iterations", iterations)
        self.automatic_optimization = False
        self.free, self.iterations, self.smoothing = FreeParameters(model, free, bounds, scales), iterations, smoothing
        self._search: dict[str, Any] = {"bounds": bounds, "scales": scales, "iterations": iterations, "seed": seed}
        self.point = torch.nn.Parameter(self.free.start.clone())
        self.settled = False
        self.history: list[dict[str, float]] = []
        self.hparams.update(self.free.hyperparameters())

    @property
    def data(self) -> TurnData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def prepare(self, data: TurnData) -> None:
        """Raises for whatever does not go together, so call it early to check a fit."""
        self.free.fit_into(data.fitted.space)
        for name in self.free.places:
            if not in_turn_law(self.free.model, data.fitted.space, name):
                raise InputError(f"{name} does not act through the turns, so they cannot tell it. Hold it fixed.")
        require_scorable(nudged(self.free), data)
        if not self._evaluate(self.point, data.fitted)[0].isfinite().all():
            raise InputError("this model gives the recorded turns no likelihood. Set its noise above zero.")

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self.prepare(self.data)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS([self.point], max_iter=4, line_search_fn="strong_wolfe", tolerance_change=1e-12)

    def training_step(self, *_: Any) -> None:
        turns, count = self.data.fitted, self.data.fitted.turn.isfinite().sum()

        def closure() -> Tensor:
            values, scores = self._evaluate(self.point, turns)
            self.point.grad = -scores.sum(0) / count
            self.loss = -values.sum() / count
            return self.loss

        before = self.optimizers().step(closure=closure)  # type: ignore[union-attr]
        self.settled = bool((before - self.loss) * count < 0.01)  # a seventh of a standard error
        self.trainer.should_stop = self.settled or self.current_epoch + 1 >= self.iterations
        self.log("loss", self.loss.item(), prog_bar=True, logger=False, batch_size=1)
        scalars = {f"parameter/{name}": value for name, value in self.free.values(self._inside(self.point)).items()}
        self.history.append({"loss": self.loss.item()} | scalars)
        for logger in self.loggers:
            logger.log_metrics(self.history[-1], self.current_epoch)

    def validation_step(self, *_: Any) -> None:
        if self.data.held_out is not None:
            self.log("val_loss", -self.score(self.data.held_out).log_likelihood, batch_size=1)

    def score(self, turns: Turns) -> Score:
        """How well the present parameters predict some turns."""
        return turns.score(self._model(self.point.detach()))

    def on_train_end(self) -> None:
        point, turns, held_out = self._inside(self.point.detach()), self.data.fitted, self.data.held_out
        require_scorable(self.free.model_at(point), self.data)  # a radius may have grown to take in more
        scores, columns = self._evaluate(point, turns)[1], []
        for shift in 1e-4 * torch.where(point + 1e-4 < self.free.high, 1, -1).double().diag():
            columns.append((scores - self._evaluate(point + shift, turns)[1]).sum(0) / shift.sum())
        information = (torch.stack(columns) + torch.stack(columns).T) / 2
        of_mean = covariance([Series(one[None], torch.ones_like(one[None])) for one in scores.T]).matrix
        relative = sandwich(floored_inverse(information), of_mean * len(scores) ** 2)
        loose, messages = undetermined(self.free, point, relative.diagonal())
        if not self.settled:
            messages.insert(0, "The likelihood was still rising. Raise fit.iterations.")
        estimates = Estimates.fields_at(self.free, point, relative, loose)
        scored = self.score(turns), held_out and self.score(held_out)
        filmed = {} if self.data.footage is None else {"": Filming.of(self.data.footage)}
        self.result = TurnResult(
            *estimates, self.settled, messages, self.current_epoch, *scored, settled=self.settled, recordings=filmed
        )
        if reason := self.data.spoiled():
            self.result = self._through_the_camera(self.result, reason)

    def _through_the_camera(self, plain: TurnResult, reason: str) -> TurnResult:
        """Match the regression of the turns, which is what the likelihood rests on, in filmed simulations."""
        footage, model, names = self.data.footage, self.free.model, list(self.free.places)
        assert footage is not None
        interval = footage.recording.interval
        model = model.replace(dt=interval / max(1, round(interval / model.dt.item())))
        if "speed" in model.quantities and model.dt > interval / 2 and not math.isnan(footage.speed):
            model = model.replace(speed=footage.speed)  # the likelihood itself needed no speed
        condition = Recorded(footage, ["speed"])
        condition = condition.with_statistics(turn_statistics(condition.observed, footage.stride, model, names))
        fit = SwarmFit(model, names, **self._search)
        quiet_trainer().fit(fit, SwarmData(condition))
        found = fit.result
        uncorrected = ", ".join(f"{name} = {one.value:.3g}" for name, one in plain.parameters.items())
        message = f"{reason} The values are corrected for that by simulation. Uncorrected, they are {uncorrected}."
        return dataclasses.replace(
            plain,
            model=self.free.model.replace(**{name: getattr(found.model, name) for name in names}),
            parameters=found.parameters,
            correlation=found.correlation,
            converged=found.converged,
            settled=found.settled,
            messages=[message, *found.messages],
        )

    def _inside(self, point: Tensor) -> Tensor:
        return point.clamp(self.free.low, self.free.high)

    def _model(self, points: Tensor) -> Model:
        return self.free.smoothed(self.free.model_at(self._inside(points)), self.smoothing)

    def _evaluate(self, point: Tensor, turns: Turns) -> tuple[Tensor, Tensor]:
        """For each frame: the log likelihood, and its gradient (F, P)."""
        parts = []
        with torch.inference_mode(False), torch.enable_grad():
            for rows in turns.chunks():
                points = point.detach().expand(len(rows), -1).clone().requires_grad_()
                values = turns.explain(self._model(points), rows)[0]
                parts.append((values.detach(), *torch.autograd.grad(values.sum(), points, materialize_grads=True)))
        values, scores = map(torch.cat, zip(*parts, strict=True))
        return values, scores


def rank_models(fits: Mapping[str, TurnFit], data: TurnData) -> dict[str, TurnResult]:
    """Run each fit, and order the results by their likelihood of the held-out frames, best first."""
    if data.held_out is None:
        raise InputError("models are ranked on frames that they were not fitted to. Give TurnData a holdout.")
    for fit in fits.values():
        fit.prepare(data)
    if reason := data.spoiled():
        warnings.warn(f"{reason} The ranking is of the turns as they were recorded, and may mislead.", stacklevel=2)
    for fit in fits.values():
        quiet_trainer().fit(fit, data)
    return {
        name: fits[name].result
        for name in sorted(fits, key=lambda name: fits[name].result.held_out or (), reverse=True)
    }
