"""What all models share: checked parameters, and step functions that can be smoothed."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchswarm import ops
from torchswarm.errors import InputError, choose, unknown
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.fields import Option, Quantity
from torchswarm.noise import Noise
from torchswarm.ops import Value


class Scales(NamedTuple):
    """What a glance at a recording shows, in its own units."""

    speed: float
    spacing: float
    rotational_diffusion: float
    dt: float
    longest_radius: float


class Model(nn.Module):
    """A swarm model: a pair law that is summed over each particle's neighbours, then an update.

    A subclass declares its parameters as fields and writes `reach`, `pair` and `update` in `ops`. Each
    parameter is one number, or one per replica. `dt` and `smoothing` are shared by the batch. With
    `smoothing=0` the model is exact; a positive value gives each step function that relative width.
    """

    name: ClassVar[str]
    quantities: ClassVar[dict[str, Quantity]]
    options: ClassVar[dict[str, Option]]
    diameter: ClassVar[float] = 0.0
    """Starts keep particles at least this far apart."""
    longest_step: ClassVar[float] = math.inf
    """A particle that moves farther in one step has blown up."""

    dt: Value
    smoothing: float
    _zeros: frozenset[str] = frozenset()

    def reach(self) -> Value:
        """The distance beyond which a pair has no effect, or None if all pairs interact."""
        raise NotImplementedError

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        """What neighbour j contributes to particle i."""
        raise NotImplementedError

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        """One step of particle i, given the sums of `pair` over its neighbours."""
        raise NotImplementedError

    @property
    def voronoi(self) -> bool:
        """Whether only Voronoi neighbours interact."""
        return False

    # Scales for starts and observables. Each is one number, or one per replica.

    def cruise_speed(self) -> Value:
        """The speed of a particle on its own."""
        return self.speed

    def start_speed(self, uniform: Tensor) -> Tensor:
        """Starting speeds as shares of the cruise speed, given uniform random numbers."""
        return torch.ones_like(uniform)

    def link_distance(self) -> Value:
        """Particles within this distance belong to one cluster."""
        return self.radius

    def spacing(self, particles: int) -> Value:
        """The distance between neighbours in a packed start."""
        return self.link_distance() / 2

    @classmethod
    def guess(cls, seen: Scales) -> dict[str, float]:
        """The values that a recording suggests for the parameters that the user left out."""
        return {"speed": seen.speed} if "speed" in cls.quantities else {}

    # Step functions, for use in laws.

    def step(self, x: Value, scale: Value) -> Value:
        """1 where x ≥ 0, else 0. Smoothed, it rises over a width of smoothing·scale, centred on 0."""
        if not self.smoothing:
            return ops.as_float(x >= 0.0, x)
        t = ops.minimum(ops.maximum(x / ops.maximum(self.smoothing * scale, 1e-12) + 0.5, 0.0), 1.0)
        return t * t * (3.0 - 2.0 * t)

    def within(self, d: Separation, radius: Value) -> Value:
        """1 for a neighbour at `radius` or closer, else 0."""
        if not self.smoothing:
            return ops.as_float(d.squared <= radius * radius, d.squared)  # spares the square root
        return self.step(radius - d.distance, radius)

    def outer(self, radius: Value) -> Value:
        """The distance at which `within` has fallen to zero."""
        return radius * (1.0 + self.smoothing / 2)

    def sees(self, i: Particle, d: Separation, blind_angle: Value) -> Value:
        """0 for a neighbour in the wedge of whole opening `blind_angle` behind i, else 1."""
        # Compare chords of the unit circle: unlike cosines, they resolve a narrow wedge in float32.
        edge = 2.0 * ops.sincos(0.25 * blind_angle)[0]
        chord = i.direction + d.direction
        if not self.smoothing:
            return ops.as_float(chord.dot(chord) >= edge * edge, d.squared)
        return self.step(chord.norm() - edge, edge)

    def uses(self, name: str) -> bool:
        """False if a parameter is zero in every replica and needs no gradient: a law may skip its work."""
        return name not in self._zeros

    # Parameters.

    def learn(self, *names: str) -> Self:
        """Make these parameters `torch.nn.Parameter`s, so that they get gradients. Returns the model."""
        for name in names:
            setattr(self, name, nn.Parameter(self.adjustable(name).detach().clone()))
        return self

    def adjustable(self, name: str) -> Tensor:
        """The value of a parameter that is about to be learned or fitted."""
        choose("continuous parameter", name, {key: q for key, q in self.quantities.items() if key != "dt"})
        if getattr(self, name) is None:
            raise InputError(f"{name} has no value to start from. Set it in the model.")
        return getattr(self, name)

    def replace(self, **values: Any) -> Self:
        """A new model with some values changed. Tensors keep their gradients."""
        return type(self)(**{name: getattr(self, name) for name in self.keys()} | values)

    def values(self) -> dict[str, Tensor]:
        """The continuous parameters that are set, each of shape () or (B,)."""
        return {name: getattr(self, name) for name in self.quantities if getattr(self, name) is not None}

    def describe(self) -> dict[str, Any]:
        """The `model` section of a config that builds this model."""
        values = {name: getattr(self, name) for name in self.keys()}
        return {"name": self.name} | {k: v.tolist() if torch.is_tensor(v) else v for k, v in values.items()}

    def identity(self) -> dict[str, Any]:
        """What `describe` gives, without the defaults: it stays the same when a model gains a parameter."""
        defaults = {name: field.default for name, field in (self.quantities | self.options).items()} | {"smoothing": 0}
        return {
            name: value for name, value in self.describe().items() if name not in defaults or value != defaults[name]
        }

    def batch(self, models: Sequence[Self], replicas: int) -> Self:
        """A model for so many `replicas` of each of the `models`, which may differ in continuous parameters."""
        names = [name for name in self.values() if name != "dt"]
        joined = {name: torch.cat([getattr(one, name).expand(replicas) for one in models]) for name in names}
        return self.replace(**joined) if len(models) > 1 else self

    def bound(self, convert: Callable[[Tensor], Value]) -> Self:
        """A view of the model whose parameters are an engine's own values, ready to run the laws."""
        values = {name: convert(value) for name, value in self.values().items()}
        return self.rebound(values | {"_zeros": self.zeros()})

    def zeros(self) -> frozenset[str]:
        """The parameters for which `uses` is false."""
        return frozenset(name for name, value in self.values().items() if not (value.requires_grad or value.any()))

    def rebound(self, values: Mapping[str, Any]) -> Self:
        """A view with these attributes in place of the model's own, unchecked."""
        view = copy.copy(self)
        view.__dict__.update(values)
        return view

    def check(self, replicas: int | None = None) -> None:
        """Refuse values that cannot go together. An optimiser may have changed them since they were set."""
        for name, value in self.values().items():
            self.quantities[name].checked(name, value)
            if replicas is not None and value.numel() not in (1, replicas):
                raise InputError(f"{name} has {len(value)} values for {replicas} replicas. Give one, or one each.")
        if len({value.numel() for value in self.values().values()} - {1}) > 1:
            raise InputError("parameters that differ by replica must all have the same number of values.")
        if self.dt.ndim:
            raise InputError("dt is shared by all replicas: give one number.")

    @classmethod
    def keys(cls) -> list[str]:
        """The names that the constructor takes."""
        return [*cls.quantities, *cls.options, "smoothing"]

    def __init_subclass__(cls) -> None:
        declared = dict(vars(cls))
        cls.quantities = getattr(cls, "quantities", {}) | {
            name: field for name, field in declared.items() if isinstance(field, Quantity)
        }
        cls.options = getattr(cls, "options", {}) | {
            name: field for name, field in declared.items() if isinstance(field, Option)
        }
        for name in declared.keys() & {*cls.quantities, *cls.options}:
            delattr(cls, name)  # a class attribute would hide the module's buffer

    def __init__(self, **values: Any) -> None:
        super().__init__()
        for name in values.keys() - set(self.keys()):
            raise unknown(f"{self.name} parameter", name, self.keys())
        self.smoothing = values.get("smoothing", 0.0)
        for name, field in (self.quantities | self.options).items():
            setattr(self, name, values.get(name, field.default))
        self.check()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.quantities:
            value = self.quantities[name].checked(name, value)
            self._parameters.pop(name, None)
            if not isinstance(value, nn.Parameter):
                self._buffers[name] = value
                return
        elif name in self.options:
            choose(name, value, dict.fromkeys(self.options[name].choices))
        elif name == "smoothing" and not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
            raise InputError(f"smoothing must be one number from 0 to 1, not {value!r}.")
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r}" for key, value in self.describe().items() if key != "name")
