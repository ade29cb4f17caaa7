"""`torchswarm fit`."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.loggers import TensorBoardLogger

from torchswarm.cli.console import error_text, print_location, print_table, progress_bar
from torchswarm.cli.simulating import check_memory
from torchswarm.config import Config, resolve, user_layer
from torchswarm.config.recording import resolve_with_recording
from torchswarm.errors import InputError
from torchswarm.fit import FitResult, Recorded, SwarmData, SwarmFit, Typed
from torchswarm.io import runs
from torchswarm.trajectory import Trajectory

REPLICAS = 16
"""A fit needs more replicas than the presets' simulations use."""


def run_fit(
    source: str, overrides: list[str], data: Path | None, fps: float | None, out: Path, overwrite: bool
) -> None:
    chosen = {"replicas": REPLICAS} | user_layer(source, overrides)
    runs.check_free(out, overwrite)
    if data is not None:
        config, recording, notes = resolve_with_recording(chosen, data, fps)
    elif fps is not None:
        raise InputError("--fps belongs to a recording. Give one with --data, or leave it out.")
    else:
        config, recording, notes = resolve(chosen), None, []
    settings, targets = config.fit, _targets(config, recording)
    fit = SwarmFit(
        config.build_model(),
        settings.free,
        settings.iterations,
        settings.window,
        settings.smoothing,
        config.seed,
        config.run.threads,
    )
    fit.prepare(targets.condition)
    runs.create_folder(out, config.to_yaml(), overwrite)
    for note in notes:
        print(note)

    with progress_bar("Fitting", settings.iterations) as advance:
        quiet_trainer(out, advance).fit(fit, targets)
    (out / "fit.json").write_text(
        runs.to_json({"format_version": runs.FORMAT_VERSION} | fit.result.describe()), encoding="utf-8"
    )
    print_result(fit.result)
    print_location(out)


def _targets(config: Config, recording: Trajectory | None) -> SwarmData:
    settings, run = config.fit, config.run
    if recording is None:
        check_memory(config)
        targets = {name: (target.value, target.error) for name, target in settings.targets.items()}
        start = config.build_start(config.build_model())
        return SwarmData(Typed(targets, config.space.build(), start, run.steps, run.every, run.warmup_steps))
    if settings.targets:
        raise InputError("there are both fit.targets and --data. Give one of them.")

    def recorded(part: Trajectory) -> Recorded:
        return Recorded(part, settings.statistics, config.replicas, settings.segments, *run.placement())

    split = round(recording.frames * (1 - settings.holdout))
    return SwarmData(recorded(recording.cut(0, split)), recorded(recording.cut(split)) if settings.holdout else None)


def quiet_trainer(out: Path, advance: Callable[..., None]) -> lightning.Trainer:
    """A trainer that logs to the folder, moves our progress bar, and keeps its advice to itself."""

    class Advance(lightning.Callback):
        def on_train_batch_end(self, trainer: lightning.Trainer, fit: Any, *_: Any) -> None:
            advance(1, f"Fitting: loss {fit.scalars['loss']:.3g}")

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    return lightning.Trainer(
        accelerator="cpu",  # only the few parameters live there; the replicas are on run.device
        max_epochs=-1,
        logger=TensorBoardLogger(out, "tensorboard", "fit", default_hp_metric=False),
        callbacks=[Advance()],
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )


def print_result(result: FitResult) -> None:
    print(f"The fit {'converged' if result.converged else 'did not converge'}, in {result.iterations} iterations.")
    for message in result.messages:
        print(message)
    rows = [(name, p.start, p.value, error_text(p.stderr)) for name, p in result.parameters.items()]
    print_table(("parameter", "start", "fitted", "stderr"), rows)
    for title, comparison in (("statistic", result.fitted), ("held-out statistic", result.held_out)):
        if comparison is not None:
            rows = [(name, s.target, s.fitted, error_text(s.stderr)) for name, s in comparison.statistics.items()]
            print_table((title, "target", "fitted", "stderr"), rows)
