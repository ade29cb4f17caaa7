"""`torchswarm fit`."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from torchswarm.cli.console import error_text, print_location, print_table, progress_bar
from torchswarm.config import Config, load_config, user_layer
from torchswarm.config.fitting import Plan, plan_fit
from torchswarm.config.layers import merged
from torchswarm.errors import InputError
from torchswarm.fit import FitResult, TurnResult, quiet_trainer
from torchswarm.io import runs

MAY_CHANGE = ("fit.iterations", "fit.patience", "fit.validate_every", "run.threads", "run.device", "run.backend")
"""The keys that can differ when a fit is resumed."""


def run_fit(
    source: str,
    overrides: Sequence[str],
    data: Path | None,
    fps: float | None,
    out: Path,
    overwrite: bool = False,
    resume: bool = False,
    read: dict[str, Any] | None = None,
) -> None:
    if overwrite and resume:
        raise InputError("--overwrite starts afresh and --resume goes on. Give one of them.")
    chosen = merged(user_layer(source, overrides), {"read": read} if read else {})
    runs.check_free(out, overwrite or (resume and (out / "config.yaml").is_file()))
    plan, checkpoint = plan_fit(chosen, data, fps), out / runs.FIT_CHECKPOINT
    settings = plan.config.fit
    if resume and (out / "config.yaml").is_file():
        _check_resumable(out, plan.config)
        (out / "config.yaml").write_text(plan.config.to_yaml(), encoding="utf-8")
    else:
        runs.create_folder(out, plan.config.to_yaml(), overwrite)
    for note in plan.notes:
        print(note)

    content: dict[str, Any] = {}
    if plan.turn_fit is not None:
        with progress_bar("Fitting the turns", settings.iterations) as advance:
            quiet_trainer(out, advance, "likelihood").fit(plan.turn_fit, plan.turn_data)
        print_turns(plan.turn_fit.result)
        content = plan.turn_fit.result.describe()
    if plan.data is not None:
        result = _fit_statistics(plan, out, checkpoint if resume and checkpoint.exists() else None)
        print_result(result)
        content = result.describe() | {"likelihood": content or None}
    content |= {"data": data and str(data), "fps": fps}
    (out / "fit.json").write_text(runs.to_json({"format_version": runs.FORMAT_VERSION} | content), encoding="utf-8")
    print_location(out)


def _fit_statistics(plan: Plan, out: Path, checkpoint: Path | None) -> FitResult:
    settings, fit = plan.config.fit, plan.swarm_fit(plan.turn_fit.result if plan.turn_fit else None)
    name = Path(runs.FIT_CHECKPOINT).stem
    callbacks: list[lightning.Callback] = [
        ModelCheckpoint(out, name, enable_version_counter=False, save_on_train_epoch_end=True, every_n_epochs=1)
    ]
    if settings.patience:
        callbacks.append(EarlyStopping("val_loss", patience=settings.patience, check_on_train_epoch_end=False))
    with progress_bar("Fitting", settings.iterations) as advance:
        trainer = quiet_trainer(out, advance, "fit", callbacks, settings.validate_every)
        trainer.fit(fit, plan.data, ckpt_path=checkpoint, weights_only=True)
    return fit.result


def _check_resumable(out: Path, config: Config) -> None:
    if (out / "checkpoint.pt").exists():
        raise InputError(f"{out} holds a simulation, not a fit. Choose another --out.")
    stored, wanted = load_config(out / "config.yaml").flat(), config.flat()
    for key in sorted((stored.keys() | wanted.keys()) - set(MAY_CHANGE)):
        if stored.get(key) != wanted.get(key):
            raise InputError(
                f"{key} was {stored.get(key)!r} in {out}, and is now {wanted.get(key)!r}. "
                "Resume with the same config and data, or choose another --out."
            )
    try:
        if (out / runs.FIT_CHECKPOINT).exists():
            torch.load(out / runs.FIT_CHECKPOINT, weights_only=True)["torchswarm"]
    except (OSError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError):
        raise InputError(f"{out / runs.FIT_CHECKPOINT} is damaged. Start afresh with --overwrite.") from None


def print_result(result: FitResult) -> None:
    _print_estimates("The fit", result)
    for title, comparison in (("statistic", result.fitted), ("held-out statistic", result.held_out)):
        if comparison is not None:
            rows = [(name, s.target, s.fitted, error_text(s.stderr)) for name, s in comparison.statistics.items()]
            print_table((title, "target", "fitted", "stderr"), rows)
            test = f"χ² = {comparison.chi_square:.3g} for {comparison.degrees_of_freedom:.1f} degrees of freedom"
            verdict = "a doubtful match" if comparison.doubtful else "a match" if comparison.matches else "no match"
            print(f"{test}, p = {comparison.p_value:.2g}: {verdict}.")


def print_turns(result: TurnResult) -> None:
    _print_estimates("The likelihood fit", result)
    scores = {"fitted": result.fitted, "held out": result.held_out}
    rows = [(name, str(s.turns), s.log_likelihood, f"{s.explained:.1%}") for name, s in scores.items() if s]
    print_table(("frames", "turns", "log likelihood", "explained"), rows)


def _print_estimates(title: str, result: FitResult | TurnResult) -> None:
    print(f"{title} {'converged' if result.converged else 'did not converge'}, in {result.iterations} iterations.")
    for message in result.messages:
        print(message)
    rows = [
        (name, p.start, p.value, error_text(p.stderr) if p.determined else "not determined")
        for name, p in result.parameters.items()
    ]
    print_table(("parameter", "start", "fitted", "stderr"), rows)
