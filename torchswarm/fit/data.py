"""The DataModule of a fit."""

from __future__ import annotations

import lightning
from torch.utils.data import DataLoader

from torchswarm.fit.conditions import Condition


class SwarmData(lightning.LightningDataModule):
    """Hands the fit its targets. An epoch is one batch, which is the whole condition, and so one iteration.

    The statistics of `held_out` are never fitted. The result compares the fitted model with them.
    """

    def __init__(self, condition: Condition, held_out: Condition | None = None) -> None:
        super().__init__()
        self.condition, self.held_out = condition, held_out

    def train_dataloader(self) -> DataLoader:
        return DataLoader([self.condition], batch_size=None, collate_fn=lambda condition: condition)  # type: ignore[arg-type]
