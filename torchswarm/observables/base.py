"""What makes a function of a trajectory an observable."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.devices import on_host
from torchswarm.errors import PlanarError
from torchswarm.trajectory import Trajectory, is_known


class Series(NamedTuple):
    """One value per replica and frame (B, T), and its weight in the time mean. Unknown values weigh nothing."""

    value: Tensor
    weight: Tensor

    def mean(self) -> Tensor:
        """The time mean of each replica (B,), or NaN if no frame counts."""
        return (self.value * self.weight).sum(-1) / self.weight.sum(-1)

    def filled(self) -> Tensor:
        """The values, with NaN where they are unknown."""
        return torch.where(self.weight > 0, self.value, torch.nan)


class Observable:
    """Called on a trajectory, it gives one value per replica and frame (B, T), NaN where that is unknown.

    One that needs later frames is shorter by as many. `series` also gives the weights of the frames.
    One that `spans_run` compares the first frame with the last, unless it is given a lag. One that `needs_wall` has
    no value without a wall, and one that is `planar` refuses a run in 3D. A config has one that is `on_request` only
    if it names it.
    """

    planar = on_request = False

    def __init__(
        self,
        series: Callable[..., Series],
        differentiable: bool,
        spans_run: bool = False,
        needs_wall: bool = False,
        planar: bool = False,
    ) -> None:
        self.series, self.differentiable = functools.partial(_in_plane, series) if planar else series, differentiable
        self.spans_run, self.needs_wall, self.planar = spans_run, needs_wall, planar
        functools.update_wrapper(self, series)
        if planar:
            functools.update_wrapper(self.series, series)

    @on_host
    def __call__(self, run: Trajectory, *options: Any, **named_options: Any) -> Tensor:
        return self.series(run, *options, **named_options).filled()


OBSERVABLES: dict[str, Observable] = {}


def require_plane(run: Trajectory, name: str) -> None:
    if run.dimensions == 3:
        raise PlanarError(f"{name} exists only in the plane. Leave it out, or read the recording with --project xy.")


def _in_plane(series: Callable[..., Series], run: Trajectory, *options: Any, **named_options: Any) -> Series:
    require_plane(run, series.__name__.lstrip("_"))
    return series(run, *options, **named_options)


def observable_names(walled: bool, dimensions: int = 2) -> list[str]:
    """Those that have a value in such a space."""
    fitting = {name: one for name, one in OBSERVABLES.items() if dimensions == 2 or not one.planar}
    return [name for name, one in fitting.items() if walled or not one.needs_wall]


def observable(
    differentiable: bool = True,
    spans_run: bool = False,
    needs_wall: bool = False,
    planar: bool = False,
    on_request: bool = False,
) -> Callable[[Callable[..., Series]], Observable]:
    """Register a function from a trajectory to a `Series` under its own name."""

    def register(series: Callable[..., Series]) -> Observable:
        OBSERVABLES[series.__name__] = Observable(series, differentiable, spans_run, needs_wall, planar)
        OBSERVABLES[series.__name__].on_request = on_request
        return OBSERVABLES[series.__name__]

    return register


def split_missing(vectors: Tensor) -> tuple[ops.Vector, Tensor]:
    """Vectors with zeros for the missing ones, and where they are known. A NaN would spoil the gradient."""
    return ops.Vector.of(vectors.nan_to_num()), is_known(vectors)


def split_turning(run: Trajectory) -> tuple[ops.Value, Tensor]:
    """The same for the angular velocities, which are numbers in the plane."""
    return split_missing(run.turning) if run.dimensions == 3 else (run.turning.nan_to_num(), ~run.turning.isnan())


def sense_of(turn: ops.Value) -> ops.Value:
    """The sign of a turn, or in 3D its axis."""
    return turn.map(Tensor.detach).unit() if isinstance(turn, ops.Vector) else turn.detach().sign()


def total(values: ops.Value, known: Tensor) -> ops.Value:
    """The sum of numbers or vectors over the particles for which they are known."""
    if isinstance(values, ops.Vector):
        return values.map(lambda part: total(part, known))
    return torch.where(known, values, 0.0).sum(-1)


def particle_mean(values: Tensor, known: Tensor) -> Series:
    """The mean over particles. Frames weigh by their count, so the time mean is that of all known values."""
    count = known.sum(-1).to(values.dtype)
    return Series(ops.mean(total(values, known), count), count)


def group_value(value: Tensor, known: Tensor) -> Series:
    """A property of the whole swarm. A frame counts if three particles are known, or all of a smaller swarm."""
    return Series(value, (known.sum(-1) >= min(3, known.shape[-1])).to(value.dtype))


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, or zero where there is nothing to divide by."""
    return torch.where(bottom > 0, top / torch.where(bottom > 0, bottom, 1.0), 0.0)


def of_nearest(run: Trajectory, vectors: Tensor) -> Tensor:
    """For vectors (B, T, N, D), that of each particle's nearest neighbour. NaN if it has none."""
    index = (run.nearest[:, : vectors.shape[1], :, None] + 1).expand_as(vectors)
    return torch.cat([torch.full_like(vectors[:, :, :1], torch.nan), vectors], 2).gather(2, index)
