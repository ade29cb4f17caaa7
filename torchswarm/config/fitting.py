"""From a config to the modules and data of a fit, checked before any work starts."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchswarm.config.layers import Layer, merged, resolve
from torchswarm.config.recording import resolve_with_recording
from torchswarm.config.schema import Config, FitConfig
from torchswarm.errors import InputError, choose
from torchswarm.fit import (
    Condition,
    LikelihoodRatio,
    Recorded,
    SwarmData,
    SwarmFit,
    TruncatedAutograd,
    TurnData,
    TurnFit,
    TurnResult,
    Typed,
    curve,
)
from torchswarm.fit.estimators import Estimator
from torchswarm.fit.turns import in_turn_law
from torchswarm.trajectory import Trajectory

REPLICAS = 16
"""A fit needs more replicas than the presets' simulations use."""


@dataclass
class Plan:
    """`data` is there for a fit to statistics, and the last three for a likelihood fit."""

    config: Config
    notes: list[str]
    data: SwarmData | None = None
    turn_fit: TurnFit | None = None
    turn_data: TurnData | None = None
    recording: Trajectory | None = None

    def swarm_fit(self, turns: TurnResult | None = None) -> SwarmFit:
        """The fit to statistics. It starts from those values of `turns` that are determined."""
        config, settings = self.config, self.config.fit
        start = {name: found.value for name, found in turns.parameters.items() if found.determined} if turns else {}
        return SwarmFit(
            config.build_model().replace(**start),
            settings.free,
            bounds=settings.bounds,
            estimator=_estimator(settings),
            optimizer=_optimizer(settings),
            scan=settings.scan,
            iterations=settings.iterations,
            seed=config.seed,
            threads=config.run.threads,
        )


def plan_fit(chosen: Layer, data: Path | None, fps: float | None) -> Plan:
    """The fit that the user's layer describes, with the recording at `data` if there is one."""
    chosen = {"replicas": REPLICAS} | chosen
    settings = resolve(chosen).fit
    if chosen.get("schedule"):
        raise InputError("a fit holds its parameters constant within a run. Remove `schedule`.")
    if settings.conditions and (data is not None or settings.targets):
        raise InputError("fit.conditions replaces fit.targets and --data. Put those into a condition of their own.")
    if fps is not None and data is None and not settings.conditions:
        raise InputError("--fps belongs to a recording. Give one with --data, or leave it out.")

    parts: dict[str, tuple[Layer, Path | None, float | None]] = {}
    for label, condition in settings.conditions.items():
        own = condition.model_dump(exclude_none=True, exclude={"data", "fps"})
        fit = {key: own.pop(key) for key in ("targets", "statistics", "curves") if key in own}
        parts[label] = merged(chosen, own | {"fit": fit}), condition.data, condition.fps or fps
    resolved: dict[str, tuple[Config, Trajectory | None]] = {}
    notes: list[str] = []
    # Recordings first: the first of them gives the model's starting values, which all conditions share.
    for label, (layer, path, rate) in sorted((parts or {"": (chosen, data, fps)}).items(), key=lambda p: not p[1][1]):
        layer = layer | {"model": next(iter(resolved.values()))[0].model} if resolved else layer
        config, recording, said = resolve_with_recording(layer, path, rate) if path else (resolve(layer), None, [])
        resolved[label] = config, recording
        notes += [f"{label}: {note}" if label else note for note in said]

    config, recording = next(iter(resolved.values()))
    if parts:  # write down what each condition came to
        full = {
            label: condition.model_dump(exclude_none=True)
            | resolved[label][0].model_dump(include={"particles", "space", "run"}, exclude_none=True)
            for label, condition in settings.conditions.items()
        }
        config = resolve(merged(chosen, {"model": config.model, "fit": {"conditions": full}}))
    plan = Plan(config, notes)
    if settings.method != "statistics":
        if recording is None or len(resolved) > 1:
            raise InputError(f"fit.method={settings.method} needs one recording. Give it with --data.")
        _plan_turns(plan, recording)
    if settings.method != "likelihood":
        built = {label: _conditions(*part) for label, part in resolved.items()}
        held_out = {label: both[1] for label, both in built.items() if len(both) > 1}
        plan.data = SwarmData({label: both[0] for label, both in built.items()}, held_out)
        plan.swarm_fit().prepare(plan.data.targets)
    return plan


def _plan_turns(plan: Plan, recording: Trajectory) -> None:
    settings, model = plan.config.fit, plan.config.build_model()
    free = [name for name in settings.free if in_turn_law(model, recording.space, name)] or settings.free
    if others := [name for name in settings.free if name not in free]:
        plan.notes.append(f"The likelihood fit leaves out what does not act through the turns: {', '.join(others)}.")
    bounds = {name: pair for name, pair in settings.bounds.items() if name not in others}
    plan.recording, plan.turn_data = recording, TurnData(recording, settings.lag, settings.holdout)
    plan.turn_fit = TurnFit(model, free, bounds=bounds, iterations=settings.iterations, smoothing=settings.smoothing)
    plan.turn_fit.prepare(plan.turn_data)


def _conditions(config: Config, recording: Trajectory | None) -> list[Condition]:
    """The condition to fit, and perhaps one that is held out."""
    settings, run = config.fit, config.run
    if recording is not None:
        if settings.targets:
            raise InputError("there are both targets and a recording. Give one of them, or use fit.conditions.")
        statistics = settings.statistics + [name for kind, at in settings.curves.items() for name in curve(kind, at)]
        parts = recording.split(settings.holdout)[: 2 if settings.holdout else 1]
        return [Recorded(part, statistics, config.replicas, settings.segments, *run.placement()) for part in parts]

    config.check_memory()
    targets: dict[Any, tuple[float, float | None]] = {}
    for name, target in settings.targets.items():
        names = [name] if target.at is None else curve(name, target.at)
        values = target.value if isinstance(target.value, list) else [target.value]
        errors = target.error if isinstance(target.error, list) else [target.error] * len(names)
        if not len(names) == len(values) == len(errors):
            raise InputError(
                f"the target {name} has {len(names)} point(s). Give as many values, and one error or as many."
            )
        targets |= zip(names, zip(values, errors, strict=True), strict=True)
    start, space = config.build_start(config.build_model()), config.space.build()
    return [Typed(targets, space, start, run.steps, run.every, run.warmup_steps, settings.persistent)]


def _estimator(settings: FitConfig) -> Estimator | str:
    window = {} if settings.window is None else {"window": settings.window}
    smoothed = {"autograd": TruncatedAutograd, "likelihood_ratio": LikelihoodRatio}.get(settings.estimator)
    return smoothed(smoothing=settings.smoothing, **window) if smoothed else settings.estimator


def _optimizer(settings: FitConfig) -> Any:
    known = {
        name.lower(): kind
        for name, kind in vars(torch.optim).items()
        if isinstance(kind, type) and name not in ("Optimizer", "SparseAdam", "Muon")  # those take no dense vector
    }
    kind = choose("optimizer", settings.optimizer.lower(), {"gauss_newton": None} | known)
    return kind and functools.partial(kind, lr=settings.learning_rate)
