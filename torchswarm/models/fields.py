"""How a model declares its parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.ops import Value


@dataclass(frozen=True)
class Quantity:
    """A continuous parameter and the values that it can take."""

    default: float | None
    low: float
    high: float
    positive: bool
    sharp: bool

    @property
    def is_range(self) -> bool:
        """Whether it was declared with `radius`."""
        return self.sharp and self.positive

    def checked(self, name: str, value: Any) -> Tensor | None:
        """The value as a tensor of shape () or (B,)."""
        if value is None and self.default is None:
            return None
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            numbers = np.asarray(value, dtype=object)
            if not all(isinstance(number, Real) and not isinstance(number, bool) for number in numbers.flat):
                raise InputError(f"{name} must be a number, or one per replica, not {value!r}.")
            value = torch.from_numpy(numbers.astype(float))
        if value.ndim > 1 or value.numel() == 0:
            raise InputError(f"{name} must be a number, or one per replica, not of shape {tuple(value.shape)}.")
        above = value > self.low if self.positive else value >= self.low
        wrong = value[~(above & (value <= self.high) & value.isfinite())]
        if len(wrong):
            raise InputError(f"{name} must be {self._range()}, not {wrong[0].item():g}.")
        return value

    def _range(self) -> str:
        if math.isfinite(self.high):
            return f"from {self.low:g} to {self.high:.6g}"
        if math.isfinite(self.low):
            return f"finite and {'above' if self.positive else 'at least'} {self.low:g}"
        return "finite"


@dataclass(frozen=True)
class Option:
    """A choice between variants of a law."""

    default: str
    choices: tuple[str, ...]


def quantity(
    default: float | None,
    low: float = 0.0,
    high: float = math.inf,
    positive: bool = False,
    sharp: bool = False,
) -> Value:
    """Declare a continuous parameter.

    A default of None makes it optional. `positive` rules out `low` itself. `sharp` marks one that acts only
    through a step function, and so has a gradient only in the smoothed model.
    """
    return Quantity(default, low, high, positive, sharp)


def radius(default: float | None) -> Value:
    """Declare the range of an interaction."""
    return quantity(default, positive=True, sharp=True)


def option(default: str, *others: str) -> Any:
    """Declare a choice. The first is the default."""
    return Option(default, (default, *others))
