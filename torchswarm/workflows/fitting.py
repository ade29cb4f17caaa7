"""`torchswarm fit`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from torchswarm.cli.console import print_location, print_table, progress_bar
from torchswarm.config import user_layer
from torchswarm.config.fitting import Plan, plan_fit, settings_of
from torchswarm.config.layers import merged, read_layer
from torchswarm.config.resuming import check_same
from torchswarm.fit import FitResult, SwarmFit, TurnResult, quiet_trainer
from torchswarm.reports.fit import write_report
from torchswarm.running.stopping import stop_on_signals
from torchswarm.store import writing
from torchswarm.store.results import CONFIG, Results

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
HEADERS = {
    "fitted": "statistic",
    "checks": "statistic that was not fitted",
    "ranges": "share of the way to another range",
    "held_out": "held-out statistic",
    "free_run": "statistic of a free run",
}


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
    begun = read_layer(out / CONFIG) if resuming else None
    plan, checkpoint = plan_fit(chosen, data, fps, begun), out / CHECKPOINT
    if resuming:
        check_same(results, plan.config, MAY_CHANGE, {"fit": settings_of(begun)})
        if checkpoint.exists():
            writing.load(checkpoint, "Start afresh with --overwrite.")
    with (
        stop_on_signals(at_once=True),
        results.open(plan.config.to_yaml(), plan.config.seed, resuming, plan.config.model_code()),
    ):
        for note in plan.notes:
            print(note)
        content: dict[str, Any] = {}
        if plan.turn_fit is not None:
            with progress_bar("Fitting the turns", plan.config.fit.iterations) as advance:
                quiet_trainer(out, advance, "likelihood").fit(plan.turn_fit, plan.turn_data)
            print_turns(plan.turn_fit.result)
            content = plan.turn_fit.result.describe()
        if fit := _fit_statistics(plan, out) if plan.data else None:
            print_result(fit.result)
            content = fit.result.describe() | {"likelihood": content or None}
        content = {"format_version": writing.FORMAT_VERSION} | content | {"data": data and str(data), "fps": fps}
        writing.write_text(out / "fit.json", writing.to_json(content))
        writing.write_text(out / "fitted.yaml", plan.config.model_copy(update={"model": content["model"]}).to_yaml())
        write_report(out, fit, plan.turn_fit, plan.recording, plan.notes, plan.config.to_yaml())
    print_location(out)


def _fit_statistics(plan: Plan, out: Path) -> SwarmFit:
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
    return fit


def print_result(result: FitResult) -> None:
    """The statistics come first, so that the answer is what stays on the screen."""
    for name, comparison in result.tests.items():
        print_table((HEADERS[name], "target", "fitted", "stderr"), comparison.rows())
        print(comparison.test())
    print()
    _print_estimates("The fit", result)
    print(f"The verdict: {result.verdict}.")


def print_turns(result: TurnResult) -> None:
    _print_estimates("The likelihood fit", result)
    print_table(*result.scores())


def _print_estimates(title: str, result: FitResult | TurnResult) -> None:
    print(result.outcome(title), *result.messages, sep="\n")
    print_table(*result.table())
