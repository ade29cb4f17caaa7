"""`torchswarm fit`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from torchswarm.cli.console import error_text, print_location, print_table, progress_bar
from torchswarm.config import user_layer
from torchswarm.config.fitting import Plan, plan_fit
from torchswarm.config.layers import merged
from torchswarm.config.resuming import check_same
from torchswarm.fit import FitResult, TurnResult, quiet_trainer
from torchswarm.io import writing
from torchswarm.io.results import Results
from torchswarm.running.stopping import stop_on_signals

CHECKPOINT = "checkpoint.ckpt"
MAY_CHANGE = (
    "sweep",
    "fit.iterations",
    "fit.patience",
    "fit.validate_every",
    "run.threads",
    "run.device",
    "run.backend",
)
"""The keys that can differ when a fit is resumed."""


class _Checkpoint(ModelCheckpoint):
    def state_dict(self) -> dict[str, Any]:
        """Without its paths, so that the folder can be moved."""
        return {}


def run_fit(
    source: str,
    overrides: Sequence[str],
    data: Path | None,
    fps: float | None,
    results: Results,
    read: dict[str, Any] | None = None,
) -> None:
    chosen = merged(user_layer(source, overrides), {"read": read} if read else {})
    resuming, out = results.check(), results.folder
    plan, checkpoint = plan_fit(chosen, data, fps), out / CHECKPOINT
    if resuming:
        check_same(out, plan.config, MAY_CHANGE)
        if checkpoint.exists():
            writing.load(checkpoint, "Start afresh with --overwrite.")
    with stop_on_signals(at_once=True), results.open(plan.config.to_yaml(), plan.config.seed, resuming):
        for note in plan.notes:
            print(note)
        content = (
            {"format_version": writing.FORMAT_VERSION} | _fit(plan, out) | {"data": data and str(data), "fps": fps}
        )
        writing.write_text(out / "fit.json", writing.to_json(content))
    print_location(out)


def _fit(plan: Plan, out: Path) -> dict[str, Any]:
    content: dict[str, Any] = {}
    if plan.turn_fit is not None:
        with progress_bar("Fitting the turns", plan.config.fit.iterations) as advance:
            quiet_trainer(out, advance, "likelihood").fit(plan.turn_fit, plan.turn_data)
        print_turns(plan.turn_fit.result)
        content = plan.turn_fit.result.describe()
    if plan.data is not None:
        result = _fit_statistics(plan, out)
        print_result(result)
        content = result.describe() | {"likelihood": content or None}
    return content


def _fit_statistics(plan: Plan, out: Path) -> FitResult:
    settings, fit = plan.config.fit, plan.swarm_fit(plan.turn_fit.result if plan.turn_fit else None)
    name, checkpoint = Path(CHECKPOINT).stem, out / CHECKPOINT if (out / CHECKPOINT).exists() else None
    callbacks: list[lightning.Callback] = [
        _Checkpoint(out, name, enable_version_counter=False, save_on_train_epoch_end=True, every_n_epochs=1)
    ]
    if settings.patience:
        callbacks.append(EarlyStopping("val_loss", patience=settings.patience, check_on_train_epoch_end=False))
    with progress_bar("Fitting", settings.iterations) as advance:
        trainer = quiet_trainer(out, advance, "fit", callbacks, settings.validate_every)
        trainer.fit(fit, plan.data, ckpt_path=checkpoint, weights_only=True)
    return fit.result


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
