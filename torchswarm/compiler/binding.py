"""How compiled code sees a model and a state: as a list of numbers, and as rows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.law import flatten, row_names
from torchswarm.models import Model
from torchswarm.models.base import tables
from torchswarm.models.base.construction import attributes, class_attributes
from torchswarm.models.base.digests import digest
from torchswarm.models.base.step import Stepped, fixed_names, state_rows
from torchswarm.ops import Value, Vector
from torchswarm.space import Space
from torchswarm.state import State


class Rows(NamedTuple):
    """The names of a swarm's rows, which lie in this order.

    | field   | holds                                                                                   |
    |---------|-----------------------------------------------------------------------------------------|
    | state   | a frame, beginning with the position. Images count the crossings since a stretch began  |
    | fixed   | what no step changes                                                                    |
    | derived | in the plane, the heading as a vector                                                   |
    | anchor  | the position at which the list of neighbours was made                                   |
    """

    state: list[str]
    fixed: list[str]
    derived: list[str]
    anchor: list[str]

    @staticmethod
    def of(model: Model, dimensions: int) -> Rows:
        derived = row_names("direction", 2) if dimensions == 2 else []
        return Rows(state_rows(model, dimensions), fixed_names(model), derived, row_names("_anchor", dimensions))

    @property
    def names(self) -> list[str]:
        return [name for part in self for name in part]

    @property
    def first_anchor(self) -> int:
        return self.names.index(self.anchor[0])

    @property
    def images(self) -> range:
        return range(len(self.anchor), 2 * len(self.anchor))

    def after(self, moved: Stepped, load: Callable[[str], Value]) -> dict[str, Value]:
        """The `state` of a particle that has moved, given how to `load` its old rows."""
        values = dict(zip(self.state, flatten(moved.fields()), strict=True))
        return values | {name: load(name) + values[name] for name in row_names("image", len(self.anchor))}

    def derived_from(self, load: Callable[[str], Value]) -> dict[str, Value]:
        return dict(zip(self.derived, Vector.at_angle(load("heading")).parts, strict=True)) if self.derived else {}


class Numbers(NamedTuple):
    """How code loads one of a replica's numbers, and the four that begin a varying `index` beyond a `first`."""

    one: Callable[[int], Value]
    four: Callable[[int, Value], list[Value]]


def numbers_of(model: Model, space: Space, like: State) -> Tensor:
    """(B, number), on the CPU: the space's corner and size, the model's values, and its padded tables."""
    dtype, geometry = like.position.dtype, torch.tensor([[*space.corner, *space.size]], dtype=torch.float64)
    values = torch.stack(torch.broadcast_tensors(*(value.cpu() for value in model.values().values())), -1)
    parts = [geometry, values, *map(tables.padded, model.tables().values())]
    return torch.cat([part.to("cpu", dtype).expand(like.replicas, -1) for part in parts], 1)


def number_places(model: Model, dimensions: int) -> dict[str, range]:
    """Where each parameter lies among the numbers."""
    sizes = dict.fromkeys(model.values(), 1) | {name: tables.padded_size(one) for name, one in model.tables().items()}
    ends = itertools.accumulate(sizes.values(), initial=2 * dimensions)
    return {name: range(*place) for name, place in zip(sizes, itertools.pairwise(ends), strict=True)}


def bind(model: Model, space: Space, numbers: Numbers) -> tuple[Model, Space]:
    """The law and the space in an engine's own values."""
    places, values = number_places(model, space.dimensions), {}
    for name in model.values():
        values[name] = numbers.one(places[name].start)
    for name, table in model.tables().items():
        four = functools.partial(_four_knots, numbers, places[name].start)
        values[name] = tables.Knots(*tables.shape_of(table), four)
    bound = space.bound([numbers.one(k) for k in range(2 * space.dimensions)])
    return model.rebound(values | {"_zeros": model.zeros()}), bound


def _four_knots(numbers: Numbers, table: int, first: int, index: Value) -> list[Value]:
    return numbers.four(table + first, index)


def law_key(model: Model, space: Space, weights: bool = True) -> tuple[object, ...]:
    """All that decides the code of a law. What it reads from its model, parameters aside, becomes a constant."""
    settings = [repr(getattr(model, name)) for name in (*model.options, "training", "given_each", "drawn_each")]
    held = [attributes(model), class_attributes(type(model)), model.weights() if weights else []]
    constants = [digest(one, model) if one else None for one in held]
    quantities = tuple(model.values()), *model.variants.values(), model.zeros(), *model.variables
    shapes = [tables.shape_of(table) for table in model.tables().values()]
    geometry = type(space), space.dimensions, repr(space.shapes and space.describe())
    return type(model), *settings, *constants, *quantities, *shapes, *geometry
