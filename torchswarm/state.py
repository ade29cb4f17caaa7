"""A batch of swarms at one moment."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchswarm.errors import InputError, require_count
from torchswarm.ops import Vector

FIELDS = ("position", "image", "heading", "speed", "turn")
"""The tensors that hold one entry per particle."""
TENSORS = (*FIELDS, "seed", "replica")


class Typed(dict[str, Tensor]):
    """Variables whose names a user has typed, and which no model has checked yet."""


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """B replicas of N particles in D dimensions. It holds all that is needed to carry on a run exactly.

    | field     | shape     | meaning                                                              |
    |-----------|-----------|----------------------------------------------------------------------|
    | position  | (B, N, D) | inside the space; float32 or float64, which sets the run's precision |
    | image     | (B, N, D) | periodic boxes crossed: unwrapped float32 would lose a small step    |
    | heading   | (B, N)    | radians from the x axis; in 3D, a unit vector (B, N, 3)              |
    | speed     | (B, N)    | along the heading                                                    |
    | turn      | (B, N)    | the last step's turn, before walls; in 3D, a vector (B, N, 3)        |
    | seed      | (B,)      | with `replica`, the key of the noise                                 |
    | replica   | (B,)      | rows with the same seed and replica get the same noise               |
    | step      |           | steps taken so far                                                   |
    | variables |           | those that the model declares, by name: each (B, N) or (B, N, D)     |
    """

    position: Tensor
    image: Tensor
    heading: Tensor
    speed: Tensor
    turn: Tensor
    seed: Tensor
    replica: Tensor
    step: int = 0
    variables: Mapping[str, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_position(self.position)
        shape, angular = tuple(self.position.shape), self.dimensions
        axes = {"image": 3, "heading": angular, "speed": 2, "turn": angular, "seed": 1, "replica": 1}
        for name, count in axes.items():
            if getattr(self, name).shape != shape[:count]:
                raise InputError(f"{name} must have the shape {shape[:count]}, to go with position.")
        for name, values in self.variables.items():
            if values.shape not in (shape[:2], shape):
                raise InputError(f"{name} must have the shape {shape[:2]} or {shape}, to go with position.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"variables": {}} | state)  # the first release pickled none

    @staticmethod
    def of(
        position: Tensor | ArrayLike,
        heading: Tensor | ArrayLike,
        speed: Tensor | ArrayLike = 0.0,
        seed: int = 0,
        *,
        step: int = 0,
        **variables: Tensor | ArrayLike,
    ) -> State:
        """A state from your own tensors, NumPy arrays or lists.

        `position` has the shape (B, N, D), or (N, D) for one replica. It sets the precision and the device: lists and
        integers get torch's default precision. `heading` and `speed` are broadcast to all particles. A heading is an
        angle in the plane, and a vector of any length in 3D. Most models set the speed themselves. Those that do not,
        such as Cucker and Smale's, warn if all particles start at rest.

        Each of the `variables` has a number or a vector for each particle. Those that you leave out get the start
        that their model declares, and one that it does not declare is an error.

        The noise depends on `seed` and `step`. In a loop of your own, pass `step=run.final.step`, or else each round
        draws the same random numbers.
        """
        if not isinstance(step, Integral):  # a model's own variable may have that name
            variables, step = variables | {"step": step}, 0
        require_count("step", step, least=0)
        position = _as_tensor("position", position, torch.get_default_dtype())
        single = position.ndim == 2
        position = position[None] if single else position
        _check_position(position)
        heading = _per_particle("heading", heading, position) if position.shape[2] == 2 else _unit(heading, position)
        given = {name: _as_tensor(name, one, position.dtype).to(position) for name, one in variables.items()}
        given = {name: _per_particle(name, one, position, one.ndim + single > 2) for name, one in given.items()}
        return State(
            position,
            torch.zeros_like(position, dtype=torch.int32),
            heading,
            _per_particle("speed", speed, position),
            torch.zeros_like(heading),
            *noise_keys(seed, len(position), position.device),
            int(step),
            Typed(given) if given else {},
        )

    @staticmethod
    def join(states: Sequence[State]) -> State:
        """One batch from several that are at the same step."""
        if len({(state.step, state.position.shape[1:], *state.variables) for state in states}) != 1:
            raise InputError("only states at the same step, with as many particles and the same fields, can be joined.")
        keys = {name: torch.cat([getattr(state, name) for state in states]) for name in ("seed", "replica")}
        fields = [torch.cat(same) for same in zip(*(state.fields() for state in states), strict=True)]
        return states[0].with_fields(fields, **keys)

    @property
    def replicas(self) -> int:
        return self.position.shape[0]

    @property
    def particles(self) -> int:
        return self.position.shape[1]

    @property
    def dimensions(self) -> int:
        return self.position.shape[2]

    @property
    def direction(self) -> Tensor:
        """(B, N, D): the headings as unit vectors."""
        return direction_of(self.heading, self.dimensions).tensor()

    def fields(self) -> list[Tensor]:
        """The tensors with an entry for each particle: the `FIELDS`, and then the variables."""
        return [*(getattr(self, name) for name in FIELDS), *self.variables.values()]

    def with_fields(self, fields: Sequence[Tensor], **others: Tensor | int) -> State:
        """The state with other `fields`."""
        variables = dict(zip(self.variables, fields[len(FIELDS) :], strict=True))
        variables = Typed(variables) if isinstance(self.variables, Typed) else variables
        return self.replace(**dict(zip(FIELDS, fields, strict=False)), variables=variables, **others)

    def replace(self, **fields: Any) -> State:
        return dataclasses.replace(self, **fields)

    def stored(self) -> dict[str, Any]:
        """Plain values of its own, from which `State(**stored)` builds it again."""
        state = self._map(Tensor.clone)
        return vars(state) | {"variables": dict(state.variables)}

    def reseed(self, seed: int) -> State:
        """The same particles with other noise, independent in each row."""
        seeds, replica = noise_keys(seed, self.replicas, self.position.device)
        return self.replace(seed=seeds, replica=replica)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> State:
        return self._map(lambda tensor: tensor.to(device, dtype if tensor.is_floating_point() else None))

    def detach(self) -> State:
        return self._map(Tensor.detach)

    def __getitem__(self, rows: int | slice | Sequence[int] | Tensor) -> State:
        """Some of the replicas. Each keeps its own noise."""
        index = [rows] if isinstance(rows, int) else rows
        return self._map(lambda tensor: tensor[index])

    def __repr__(self) -> str:
        size = f"replicas={self.replicas}, particles={self.particles}, step={self.step}"
        return f"State({size}, dtype={self.position.dtype}, device={self.position.device})"

    def _map(self, change: Callable[[Tensor], Tensor]) -> State:
        fields = [change(tensor) for tensor in self.fields()]
        return self.with_fields(fields, seed=change(self.seed), replica=change(self.replica))


def direction_of(heading: Tensor, dimensions: int) -> Vector:
    """Headings as unit vectors."""
    return Vector.at_angle(heading) if dimensions == 2 else Vector.of(heading)


def heading_along(vector: Vector) -> Tensor:
    """The headings that point along some vectors."""
    return vector.angle() if vector.z is None else vector.unit().tensor()


def noise_keys(seed: int, replicas: int, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
    """The `seed` and `replica` fields of a batch of independent replicas."""
    require_count("seed", seed, least=0)
    if seed >= 2**63:
        raise InputError(f"seed must be below 2**63, not {seed}.")
    return torch.full((replicas,), seed, device=device), torch.arange(replicas, device=device)


def _as_tensor(name: str, given: Tensor | ArrayLike, dtype: torch.dtype) -> Tensor:
    """An array of floats keeps its precision, and all else gets `dtype`. An array is copied."""
    if isinstance(given, Tensor):
        return given if given.is_floating_point() else given.to(dtype)
    try:
        numbers = torch.from_numpy(np.array(given, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of one length.") from None
    own = {"float32": torch.float32, "float64": torch.float64}
    return numbers.to(own.get(given.dtype.name, dtype) if isinstance(given, np.ndarray) else dtype)


def _check_position(position: Tensor) -> None:
    if position.ndim != 3 or position.shape[2] not in (2, 3) or 0 in position.shape:
        raise InputError(f"position must have the shape (replicas, particles, 2 or 3), not {tuple(position.shape)}.")
    if position.dtype not in (torch.float32, torch.float64):
        raise InputError(f"position must be float32 or float64, not {position.dtype}.")


def _unit(given: Tensor | ArrayLike, position: Tensor) -> Tensor:
    values = _as_tensor("heading", given, position.dtype)
    if values.shape[-1:] != (3,) or not values.any(-1).all():
        raise InputError("in 3D, each heading must be a vector of three numbers that are not all zero.")
    return Vector.of(_per_particle("heading", values, position, vectors=True)).unit().tensor()


def _per_particle(name: str, given: Tensor | ArrayLike, position: Tensor, vectors: bool = False) -> Tensor:
    values, shape = _as_tensor(name, given, position.dtype).to(position), tuple(position.shape[: 2 + vectors])
    try:
        return values.expand(shape)
    except RuntimeError:
        raise InputError(
            f"{name} must have the shape {shape}, to go with position, not {tuple(values.shape)}."
        ) from None
