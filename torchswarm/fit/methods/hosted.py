"""A LightningModule that stays on the CPU, whichever accelerator its trainer has chosen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import lightning
from lightning.pytorch.strategies import SingleDeviceStrategy


class HostedFit(lightning.LightningModule):
    """A fit has few parameters, in float64, and they meet the recording on the CPU. Only its replicas use a GPU.

    A bare `Trainer()` would move the parameters, the batch and the optimiser's state to any GPU that it finds.
    """

    _held_back: Sequence[dict[str, Any]] = ()

    def to(self, *arguments: Any, **options: Any) -> Self:
        """DDP must find the parameters on its device, so there they come back only when the fit starts."""
        if self._trainer is not None and isinstance(self.trainer.strategy, SingleDeviceStrategy):
            return self
        return super().to(*arguments, **options)

    def transfer_batch_to_device(self, batch: Any, *_: Any) -> Any:
        return batch

    def on_fit_start(self) -> None:
        self.cpu()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._held_back, checkpoint["optimizer_states"] = checkpoint.get("optimizer_states", ()), []

    def on_train_start(self) -> None:
        for optimizer, state in zip(self.trainer.optimizers, self._held_back, strict=False):
            optimizer.load_state_dict(state)
        self._held_back = ()
