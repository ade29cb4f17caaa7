"""The free parameters, in the coordinates that the fit steps in."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchswarm.errors import InputError, choose
from torchswarm.models import Model
from torchswarm.space import Periodic, Space

Bounds = Mapping[str, Sequence[float]]

WIDEST = 1e6
"""No value moves farther from its start than this factor."""
RANGE_ROOM = 1.25
"""A free radius stays this far below half a periodic box, which leaves room to smooth it."""


class FreeParameters:
    """A point is the vector of the parameters' logarithms, so steps and errors are relative."""

    def __init__(self, model: Model, names: Sequence[str], bounds: Bounds | None = None) -> None:
        if not names or isinstance(names, str) or len(set(names)) < len(names):
            raise InputError(f"name each free parameter once, such as free: [noise]. Got {list(names)}.")
        if any(value.numel() > 1 for value in model.values().values()):
            raise InputError("a fit takes one value for each parameter, not one per replica.")
        self.model, self.names = model.replace(**{k: v.detach().cpu() for k, v in model.values().items()}), list(names)
        values = [model.adjustable(name).item() for name in names]
        for name, value in zip(names, values, strict=True):
            if value <= 0:
                raise InputError(f"{name} starts at {value:g}, and a fit steps by factors. Start it above zero.")
        self.start = torch.tensor(values, dtype=torch.float64).log()
        self.low, self.high = self.start - math.log(WIDEST), self.start + math.log(WIDEST)
        for name in names:
            self.limit(name, model.quantities[name].low, model.quantities[name].high)
        self.sharp = any(model.quantities[name].sharp for name in names)
        self.boxed = torch.zeros(len(names), dtype=torch.bool)
        for name, (low, high) in (bounds or {}).items():
            k = choose("free parameter", name, {name: k for k, name in enumerate(names)})
            if not low <= values[k] <= high or low == high:
                raise InputError(
                    f"{name} starts at {values[k]:g}, which must lie between its bounds {low:g} and {high:g}."
                )
            self.limit(name, low, high)
            self.boxed[k] = low > 0 and high < math.inf

    def fit_into(self, space: Space) -> None:
        """Keep free radii short enough for a periodic box."""
        for name, start in self.values(self.start).items():
            if isinstance(space, Periodic) and self.model.quantities[name].is_range:
                self.limit(name, 0, max(min(space.size) / 2 / RANGE_ROOM, start))

    def limit(self, name: str, low: float, high: float) -> None:
        """Narrow a parameter's bounds."""
        k = self.names.index(name)
        self.low[k] = max(self.low[k].item(), math.log(low) + 1e-12 if low > 0 else -math.inf)
        self.high[k] = min(self.high[k].item(), math.log(high) - 1e-12)
        self.start = self.start.clamp(self.low, self.high)

    def project(self, point: Tensor, previous: Tensor) -> None:
        """Bring a point within the bounds, and back toward the previous one until the model accepts its values."""
        point.clamp_(self.low, self.high)
        while not self.accepts(point):
            point.lerp_(previous, 0.5)

    def accepts(self, point: Tensor) -> bool:
        try:
            self.model_at(point)
        except InputError:
            return False
        return True

    def smoothed(self, model: Model, smoothing: float) -> Model:
        """The model with enough smoothing that every free parameter has a gradient."""
        return model.replace(smoothing=smoothing) if self.sharp else model

    def describe(self, point: Tensor) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in self.values(point).items())

    def hyperparameters(self) -> dict[str, Any]:
        values = {f"model/{key}": value for key, value in self.model.describe().items() if value is not None}
        return values | {"free": ", ".join(self.names)}

    def values(self, point: Tensor) -> dict[str, float]:
        return dict(zip(self.names, point.exp().tolist(), strict=True))

    def model_at(self, points: Tensor) -> Model:
        """The model at one point (P,), or with one point for each replica (B, P). Gradients pass through."""
        return self.model.replace(**dict(zip(self.names, points.exp().unbind(-1), strict=True)))
