"""How compiled code sees a model and a state: as a list of numbers, and as rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from torchswarm.models import Model
from torchswarm.models.base.step import Stepped
from torchswarm.ops import Value
from torchswarm.space import Space

STATE_ROWS = ("x", "y", "image_x", "image_y", "heading", "speed", "turn")
"""The images count the crossings since the stretch began."""


def bind(model: Model, space: Space, numbers: Iterator[Value]) -> tuple[Model, Space]:
    """The law and the space in an engine's own values, which come in the order of `CompiledEngine.numbers`."""
    bound = space.bound([next(numbers) for _ in range(4)])
    return model.bound(lambda _: next(numbers)), bound


def rows_after(moved: Stepped, load: Callable[[str], Value]) -> dict[str, Value]:
    """The `STATE_ROWS` of a particle that has moved, given how to `load` its old ones."""
    images = load("image_x") + moved.crossings.x, load("image_y") + moved.crossings.y
    values = moved.position.x, moved.position.y, *images, moved.heading, moved.speed, moved.turn
    return dict(zip(STATE_ROWS, values, strict=True))


def law_key(model: Model, space: Space) -> tuple[object, ...]:
    """All that decides the code of a law. What it reads from its model, parameters aside, becomes a constant."""
    settings = [(name, value) for name, value in vars(model).items() if isinstance(value, str | int | float)]
    arrays = [value for value in vars(model).values() if isinstance(value, list | tuple | np.ndarray | Tensor)]
    constants = [repr(one if isinstance(one, list | tuple) else one.tolist()) for one in (*arrays, *model.weights())]
    quantities = tuple(model.values()), *model.variants.values(), model.zeros()
    return type(model), *settings, *constants, *quantities, type(space)
