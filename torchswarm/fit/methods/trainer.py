"""The Trainer of the command line, for scripts that want the same."""

from __future__ import annotations

import logging
import os
import signal
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchswarm.running.stopping import check_for_stop
from torchswarm.store.writing import save


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own copies each file from the temporary folder, and a kill may leave half of it."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save(Path(path), checkpoint)


class _OneProcess(lightning.Trainer):
    def fit(self, *arguments: Any, **options: Any) -> None:
        """Lightning takes a job of this name for no batch job, and so looks for no checkpoint of its own."""
        before = os.environ.get("SLURM_JOB_NAME")
        os.environ["SLURM_JOB_NAME"] = "interactive"
        try:
            super().fit(*arguments, **options)
        except SIGTERMException as stop:  # Lightning would exit with 0, as if the fit had finished
            stop.code = 128 + signal.SIGTERM
            raise
        finally:
            del os.environ["SLURM_JOB_NAME"]
            os.environ.update({} if before is None else {"SLURM_JOB_NAME": before})


def quiet_trainer(
    out: Path | None = None,
    advance: Callable[..., None] | None = None,
    name: str = "fit",
    callbacks: Sequence[lightning.Callback] = (),
    validate_every: int = 0,
) -> lightning.Trainer:
    """A trainer that logs to a folder's TensorBoard, moves our progress bar, and keeps its advice to itself.

    It is one process, whatever a batch system's variables say. Inside a SLURM job, Lightning would otherwise expect as
    many processes as the job has tasks, log only in the first, and resume any `hpc_ckpt_*` in the working folder.
    """

    class Advance(lightning.Callback):
        def on_train_batch_start(self, *_: Any) -> None:
            check_for_stop()

        def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
            if advance is not None and "loss" in trainer.callback_metrics:
                loss = trainer.callback_metrics["loss"]
                advance(1, f"Fitting, iteration {trainer.current_epoch + 1}, loss {loss:.3g}")

    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    if not torch.distributed.is_available() or not torch.distributed.is_initialized():
        rank_zero_only.rank = 0  # type: ignore[attr-defined]  # Lightning read it from the environment on import
    return _OneProcess(
        devices=1,
        accelerator="cpu",  # only the few parameters live there; the replicas are on run.device
        plugins=[_AtomicCheckpoints(), LightningEnvironment()],
        max_epochs=-1,
        logger=TensorBoardLogger(out, "tensorboard", name, default_hp_metric=False) if out else False,
        callbacks=[Advance(), *callbacks],
        check_val_every_n_epoch=validate_every or 1,
        limit_val_batches=1 if validate_every else 0,
        num_sanity_val_steps=0,
        enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
        enable_model_summary=False,
        enable_progress_bar=False,
    )
