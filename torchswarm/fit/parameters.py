"""The free parameters, in the coordinates that the fit steps in."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchswarm.errors import InputError, choose
from torchswarm.models import Model
from torchswarm.models.base.individuals import EACH
from torchswarm.space import Periodic, Space

Bounds = Mapping[str, Sequence[float]]

WIDEST = 1e6
"""No value moves farther from its start than this factor."""
RANGE_ROOM = 1.25
"""A free radius stays this far below half a periodic box, which leaves room to smooth it."""


class FreeParameters:
    """A point has a coordinate for each parameter, in which steps and errors are relative.

    That is the logarithm of a parameter that cannot be negative. For a signed one it is asinh(value / scale), which
    is a logarithm far from zero and passes through zero in a straight line. `scales` may say how large a signed
    parameter would be if it mattered, and else its start does. Of a parameter that is given for each particle, the
    mean is free.
    """

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        bounds: Bounds | None = None,
        scales: Mapping[str, float] | None = None,
    ) -> None:
        if not names or isinstance(names, str) or len(set(names)) < len(names):
            raise InputError(f"name each free parameter once, such as free: [noise]. Got {list(names)}.")
        if any(value.numel() > 1 for value in model.values().values()):
            raise InputError("a fit takes one value for each parameter, not one per replica.")
        self.model, self.names = model.detached(), list(names)
        starts = [getattr(model, name) if name in model.given_each else model.adjustable(name) for name in names]
        self._start = torch.tensor([start.item() for start in starts], dtype=torch.float64)
        self._limits = [(model.quantities[name].low, model.quantities[name].high) for name in names]
        self.sharp = any(model.quantities[name].sharp for name in names)
        self.ranges = torch.tensor([model.quantities[name].is_range for name in names])
        self._bounds = dict(bounds or {})
        for name, (low, high) in self._bounds.items():
            value = self._start[choose("free parameter", name, {name: k for k, name in enumerate(names)})]
            if not low <= value <= high or low == high:
                raise InputError(f"{name} starts at {value:g}, which must lie between its bounds {low:g} and {high:g}.")
            self._narrow(name, low, high)
        self.use_scales(torch.tensor([self._scale(name, scales or {}) for name in names], dtype=torch.float64))

    def use_scales(self, scales: Tensor) -> None:
        """Set the coordinates. A scale of zero stands for the logarithm."""
        self.scales, self.signed = scales, scales > 0
        self.start = self.point_of(self._start)
        lows, highs = torch.tensor(self._limits, dtype=torch.float64).T
        self.low = torch.maximum(self.start - math.log(WIDEST), self.point_of(lows) + 1e-12)
        self.high = torch.minimum(self.start + math.log(WIDEST), self.point_of(highs) - 1e-12)
        self.start = self.start.clamp(self.low, self.high)
        ends = torch.tensor([self._bounds.get(name, (math.inf, math.inf)) for name in self.names], dtype=torch.float64)
        self.boxed = self.point_of(ends.T).isfinite().all(0)

    def point_of(self, values: Tensor) -> Tensor:
        return torch.where(self.signed, (values / self.scales).asinh(), values.clamp(min=0).log())

    def values_at(self, points: Tensor) -> Tensor:
        return torch.where(self.signed, self.scales * points.sinh(), points.exp())

    def slopes_at(self, point: Tensor) -> Tensor:
        """The change of each value for a unit change of its coordinate."""
        return torch.where(self.signed, self.scales * point.cosh(), point.exp())

    def _scale(self, name: str, scales: Mapping[str, float]) -> float:
        k = self.names.index(name)
        value, (low, _) = self._start[k].item(), self._limits[k]
        if low < 0 or (value == 0 and self.model.quantities[name].low < 0):
            return max(abs(value), abs(scales.get(name, 0.0))) or abs(self.model.quantities[name].default or 1.0)
        if value <= 0:
            raise InputError(f"{name} starts at {value:g}, and a fit steps by factors. Start it above zero.")
        return 0.0

    def _narrow(self, name: str, low: float, high: float) -> None:
        k = self.names.index(name)
        self._limits[k] = max(self._limits[k][0], low), min(self._limits[k][1], high)

    def fit_into(self, space: Space) -> None:
        """Keep free radii short enough for a periodic box, and within the walls of an arena."""
        longest = min(space.period) / 2 / RANGE_ROOM if isinstance(space, Periodic) else math.hypot(*space.size)
        for name, start in self.values(self.start).items():
            if self.model.quantities[name].is_range:
                self.limit(name, 0, max(longest, start))

    def limit(self, name: str, low: float, high: float) -> None:
        """Narrow a parameter's bounds."""
        self._narrow(name, low, high)
        self.use_scales(self.scales)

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
        return dict(zip(self.names, self.values_at(point).tolist(), strict=True))

    def model_at(self, points: Tensor) -> Model:
        """The model at one point (P,), or with one point for each replica (B, P). Gradients pass through."""
        values = dict(zip(self.names, self.values_at(points).unbind(-1), strict=True))
        for name in values.keys() & set(self.model.given_each):
            values[name + EACH] = with_mean(
                getattr(self.model, name + EACH), values[name], self.model.quantities[name].low < 0
            )
        return self.model.replace(**values)


def with_mean(own: Tensor, mean: Tensor, signed: bool) -> Tensor:
    """The particles' own values, all shifted or all scaled so that they have this mean."""
    return own + (mean[..., None] - own.mean()) if signed else own * (mean[..., None] / own.mean())
