"""How compiled code sees a model and a state: as a list of numbers, and as rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchswarm.law import flatten, row_names
from torchswarm.models import Model
from torchswarm.models.base.step import Stepped, fixed_names, state_rows
from torchswarm.ops import Value, Vector
from torchswarm.space import Space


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

    def after(self, moved: Stepped, load: Callable[[str], Value]) -> dict[str, Value]:
        """The `state` of a particle that has moved, given how to `load` its old rows."""
        values = dict(zip(self.state, flatten(moved.fields()), strict=True))
        return values | {name: load(name) + values[name] for name in row_names("image", len(self.anchor))}

    def derived_from(self, load: Callable[[str], Value]) -> dict[str, Value]:
        return dict(zip(self.derived, Vector.at_angle(load("heading")).parts, strict=True)) if self.derived else {}


def bind(model: Model, space: Space, numbers: Iterator[Value]) -> tuple[Model, Space]:
    """The law and the space in an engine's own values, which come in the order of `CompiledEngine.numbers`."""
    bound = space.bound([next(numbers) for _ in range(2 * space.dimensions)])
    return model.bound(lambda _: next(numbers)), bound


def law_key(model: Model, space: Space) -> tuple[object, ...]:
    """All that decides the code of a law. What it reads from its model, parameters aside, becomes a constant."""
    settings = [(name, value) for name, value in vars(model).items() if isinstance(value, str | int | float)]
    arrays = [value for value in vars(model).values() if isinstance(value, list | tuple | np.ndarray | Tensor)]
    constants = [repr(one if isinstance(one, list | tuple) else one.tolist()) for one in (*arrays, *model.weights())]
    quantities = tuple(model.values()), *model.variants.values(), model.zeros(), *model.variables
    geometry = type(space), space.dimensions, repr(space.shapes and space.describe())
    return type(model), *settings, *constants, *quantities, *geometry
