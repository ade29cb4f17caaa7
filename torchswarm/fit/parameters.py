"""The free parameters, in the coordinates that the fit steps in."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.models import Model

WIDEST = 1e6
"""No value moves farther from its start than this factor."""


class FreeParameters:
    """A point is the vector of the parameters' logarithms, so steps and errors are relative."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        if not names or len(set(names)) < len(names):
            raise InputError(f"name each free parameter once, such as free: [noise]. Got {list(names)}.")
        if any(value.numel() > 1 for value in model.values().values()):
            raise InputError("a fit takes one value for each parameter, not one per replica.")
        self.model, self.names = model, list(names)
        values = [model.adjustable(name).item() for name in names]
        for name, value in zip(names, values, strict=True):
            if value <= 0:
                raise InputError(f"{name} starts at {value:g}, and a fit steps by factors. Start it above zero.")
        self.start = torch.tensor(values, dtype=torch.float64).log()
        self.low, self.high = self.start - math.log(WIDEST), self.start + math.log(WIDEST)
        for name in names:
            self.limit(name, model.quantities[name].low, model.quantities[name].high)

    def limit(self, name: str, low: float, high: float) -> None:
        """Narrow a parameter's bounds."""
        k = self.names.index(name)
        self.low[k] = max(self.low[k].item(), math.log(low) + 1e-12 if low > 0 else -math.inf)
        self.high[k] = min(self.high[k].item(), math.log(high) - 1e-12)

    def values(self, point: Tensor) -> dict[str, float]:
        return dict(zip(self.names, point.exp().tolist(), strict=True))

    def model_at(self, points: Tensor) -> Model:
        """The model at one point (P,), or with one point for each replica (B, P). Gradients pass through."""
        return self.model.replace(**dict(zip(self.names, points.exp().unbind(-1), strict=True)))
