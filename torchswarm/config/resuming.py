"""Refuse to resume with another config than a folder's own."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from torchswarm.config.layers import load_config
from torchswarm.config.schema import Config
from torchswarm.errors import InputError
from torchswarm.io.results import CONFIG


def check_same(folder: Path, config: Config, may_change: Iterable[str]) -> None:
    """`may_change` holds dotted keys, or whole sections."""
    stored, wanted = load_config(folder / CONFIG).flat(), config.flat()
    free = tuple(f"{key}." for key in may_change)
    for key in dict.fromkeys([*wanted, *stored]):
        if stored.get(key) != wanted.get(key) and not f"{key}.".startswith(free):
            raise InputError(
                f"{key} was {stored.get(key)!r} in {folder}, and is now {wanted.get(key)!r}. "
                "Resume with the earlier value, or choose another --out."
            )
