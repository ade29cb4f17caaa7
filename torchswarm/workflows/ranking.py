"""Fit a ladder of models to one recording, and rank them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchswarm.config.keywords import ModelOrConfig, inputs_of, layer_of
from torchswarm.config.layers import Layer, merged
from torchswarm.devices import on_host
from torchswarm.errors import InputError, dispensable, warn_caller
from torchswarm.fit import Condition, FitResult, Recorded, SwarmData, SwarmFit, quiet_trainer
from torchswarm.fit.methods.ladder import FULL, SOCIAL, STRENGTHS, Ladder, predicted, ranked, rungs
from torchswarm.fit.prepare.plan import Plan, plan_fit
from torchswarm.fit.recipes.parts import PARTS, SOCIAL_RANGES, left_free, possible, switched_off
from torchswarm.fit.targets.choice import choose_statistics
from torchswarm.io.reading import warn_of
from torchswarm.models import Animal, Model
from torchswarm.models.base.loading import model_class
from torchswarm.reports.ladder import write_report
from torchswarm.running.stopping import stop_on_signals
from torchswarm.store import writing
from torchswarm.trajectory import Trajectory
from torchswarm.workflows.feedback import LOG, progress_bar
from torchswarm.workflows.fitting import FitWarning, completed
from torchswarm.workflows.folders import Out, holding, results_in

HOLDOUT = 0.25


@on_host
def fit_ladder(
    model: ModelOrConfig,
    data: Any = None,
    *,
    fps: float | None = None,
    out: Out = None,
    overwrite: bool = False,
    **settings: Any,
) -> Ladder:
    """Fit `animal` with more and more of its parts, and rank the models, as `torchswarm ladder` does.

    Args:
        model: "animal", or a config or a model of that kind.
        data: A recording: a `Trajectory`, or anything that `ts.read` takes.
        fps: The frames per second, in place of the recording's own.
        out: A folder for the results and the report. Without it, nothing is written.
        overwrite: Replace results that are already in the folder.
        **settings: Keys of the config, as for `ts.fit_model`. `holdout` is 0.25 by default, and `free` names the
            parameters of the full model.

    Returns:
        A `Ladder`. A `FitWarning` says if the chosen model does not match, or if the control finds a social force.
    """
    chosen = merged({"fit": {"holdout": HOLDOUT}}, layer_of(model, settings, ("fit", "read", "run")))
    with results_in(out, "ladder", overwrite, False, inputs_of(model, chosen, data)) as results:
        results.check()
        plan = _plan(chosen, data, fps)
        with stop_on_signals(at_once=True), holding(results, plan.config, False):
            for note in plan.notes:
                LOG.info(note)
            if not isinstance(data, Trajectory):  # reading it has warned already
                warn_of(plan.reading_notes)
            ladder = _climb(plan)
            if out is not None:
                _write(results.folder, ladder, plan)
    if ladder.false_forces or not ladder.fits[ladder.chosen].converged:
        warn_caller(" ".join([ladder.headline, *ladder.messages]), FitWarning)
    return ladder


def _plan(chosen: Layer, data: Any, fps: float | None) -> Plan:
    """That of the full model. It has changing speeds even if the recording shows none at first sight."""
    if not issubclass(model_class(chosen["model"]["name"]), Animal):
        raise InputError("the ladder is made of the parts of `animal`. Name that model.")
    plan = plan_fit(chosen, data, fps)
    settings = plan.config.fit
    if settings.method != "statistics" or settings.each or settings.posterior:
        raise InputError("the ladder only fits statistics. Remove fit.method, fit.each and fit.posterior.")
    if plan.data is None or plan.data.targets.held_out.keys() != plan.data.targets.fitted.keys():
        raise InputError("the ladder needs recordings with frames held out. Give --data, and a fit.holdout above zero.")
    if "free" in chosen["fit"]:
        return plan
    unseen = {*PARTS["bursts"], *PARTS["pauses"], *SOCIAL_RANGES, "wall_range"}
    unseen -= set(settings.free)
    space = next(iter(plan.data.targets.fitted.values())).space
    free = left_free([name for name in possible(space) if name not in unseen], chosen["model"])
    return plan if free == settings.free else plan_fit(merged(chosen, {"fit": {"free": free}}), data, fps)


def _climb(plan: Plan) -> Ladder:
    assert plan.data is not None
    fitted, held_out = (_recorded(conditions) for conditions in plan.data.targets)
    every, fits, predictions = plan.config.fit.free, {}, {}
    for label, free in rungs(every).items():
        model = plan.model().replace(**switched_off([name for name in every if name not in free]))
        fit = _fit(plan, label, model, free, fitted, held_out)
        fits[label], predictions[label] = fit.result, predicted(fit, held_out)
    # The control keeps the ranges, which mean nothing where there is no force.
    free = [name for name in every if name in STRENGTHS or name not in SOCIAL]
    shifted = {label: one.of_other(one.footage.shifted()) for label, one in fitted.items()}
    control = _fit(plan, "the control", fits[FULL].model, free, shifted, {})
    return Ladder(fits, ranked(predictions, list(held_out.values())), control.result, plan.notes)


def _recorded(conditions: Mapping[str, Condition]) -> dict[str, Recorded]:
    return {label: one for label, one in conditions.items() if isinstance(one, Recorded)}


def _fit(
    plan: Plan, label: str, model: Model, free: list[str], fitted: dict[str, Recorded], held_out: dict[str, Recorded]
) -> SwarmFit:
    """Each model is fitted to the statistics that its own parameters need."""
    own = {
        name: one.with_statistics(choose_statistics(one.observed, one.footage.stride, model, free))
        for name, one in fitted.items()
    }
    settings = plan.config.fit
    bounds = {name: ends for name, ends in settings.bounds.items() if name in free}
    settings = settings.model_copy(update={"free": free, "bounds": bounds, "statistics": []})
    config = plan.config.model_copy(update={"model": plan.config.section_of(model), "fit": settings})
    fit = dataclasses.replace(plan, config=config).swarm_fit()
    with progress_bar(f"Fitting {label}", settings.iterations) as advance:
        quiet_trainer(None, advance).fit(fit, SwarmData(own, held_out))
    LOG.info(f"{label.capitalize()}: {fit.result.headline}")
    result = completed(fit.result, config.model_copy(update={"model": config.section_of(fit.result.model)}))
    assert isinstance(result, FitResult)
    fit.result = result
    return fit


def _write(folder: Path, ladder: Ladder, plan: Plan) -> None:
    best = ladder.fits[ladder.chosen]
    settings = plan.config.fit.model_copy(update={"free": list(best.parameters), "statistics": []})
    fitted = plan.config.model_copy(update={"model": plan.config.section_of(best.model), "fit": settings})
    content = {"format_version": writing.FORMAT_VERSION} | ladder.describe()
    writing.write_text(folder / "ladder.json", writing.to_json(content))
    writing.write_text(folder / "ladder.csv", ladder.to_pandas().to_csv())
    writing.write_text(folder / "fitted.yaml", fitted.to_yaml(stored=True))
    with dispensable("The report"):
        assert plan.data is not None
        write_report(folder, ladder, plan.data.targets.fitted, plan.config.to_yaml(stored=True))
