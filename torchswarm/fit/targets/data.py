"""The DataModule of a fit to statistics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import lightning
import torch
from torch.utils.data import DataLoader

from torchswarm.errors import InputError
from torchswarm.fit.targets.conditions import Condition

Conditions = Condition | Sequence[Condition] | Mapping[str, Condition]


class Targets(NamedTuple):
    fitted: dict[str, Condition]
    held_out: dict[str, Condition]


class SwarmData(lightning.LightningDataModule):
    """One or more conditions, which share the model's parameters. An epoch is one batch, and so one iteration.

    Validation is on `held_out`, which is never fitted. Without it, it is on the same targets from a fresh start.
    """

    def __init__(self, conditions: Conditions, held_out: Conditions = ()) -> None:
        super().__init__()
        self.targets = Targets(_named(conditions), _named(held_out))
        if not self.targets.fitted:
            raise InputError("a fit needs at least one condition.")

    def train_dataloader(self) -> DataLoader:
        return whole(self.targets)

    def val_dataloader(self) -> DataLoader:
        return whole(self.targets)


def whole(batch: Any) -> DataLoader:
    """A loader whose one batch is this object. Without a generator, each epoch would draw from the user's."""
    own = torch.Generator()
    return DataLoader([batch], batch_size=None, collate_fn=_unchanged, generator=own)  # type: ignore[arg-type]


def _unchanged(batch: Any) -> Any:
    return batch


def _named(conditions: Conditions) -> dict[str, Condition]:
    if isinstance(conditions, Mapping):
        return dict(conditions)
    listed = [conditions] if isinstance(conditions, Condition) else conditions
    return {f"condition_{k}": condition for k, condition in enumerate(listed, 1)}
