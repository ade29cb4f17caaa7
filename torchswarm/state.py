"""A batch of swarms at one moment."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchswarm.errors import InputError, require_count

FIELDS = ("position", "image", "heading", "speed", "turn")
"""The tensors that hold one entry per particle."""
TENSORS = (*FIELDS, "seed", "replica")


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """B replicas of N particles. It holds all that is needed to carry on a run exactly.

    | field    | shape     | meaning                                                              |
    |----------|-----------|----------------------------------------------------------------------|
    | position | (B, N, 2) | inside the space; float32 or float64, which sets the run's precision |
    | image    | (B, N, 2) | periodic boxes crossed: unwrapped float32 would lose a small step    |
    | heading  | (B, N)    | radians from the x axis                                              |
    | speed    | (B, N)    | along the heading                                                    |
    | turn     | (B, N)    | the last step's change of heading, before wrapping and walls         |
    | seed     | (B,)      | with `replica`, the key of the noise                                 |
    | replica  | (B,)      | rows with the same seed and replica get the same noise               |
    | step     |           | steps taken so far                                                   |
    """

    position: Tensor
    image: Tensor
    heading: Tensor
    speed: Tensor
    turn: Tensor
    seed: Tensor
    replica: Tensor
    step: int = 0

    def __post_init__(self) -> None:
        _check_position(self.position)
        shape = tuple(self.position.shape)
        for name, axes in {"image": 3, "heading": 2, "speed": 2, "turn": 2, "seed": 1, "replica": 1}.items():
            if getattr(self, name).shape != shape[:axes]:
                raise InputError(f"{name} must have the shape {shape[:axes]}, to go with position.")

    @staticmethod
    def of(
        position: Tensor | ArrayLike, heading: Tensor | ArrayLike, speed: Tensor | ArrayLike = 0.0, seed: int = 0
    ) -> State:
        """A state from your own tensors, NumPy arrays or lists.

        `position` has the shape (B, N, 2), or (N, 2) for one replica. It sets the precision and the device: lists and
        integers get torch's default precision. `heading` and `speed` are broadcast to (B, N). Most models set the
        speed themselves. Those that do not, such as Cucker and Smale's, warn if all particles start at rest.
        """
        position = _as_tensor("position", position, torch.get_default_dtype())
        position = position[None] if position.ndim == 2 else position
        _check_position(position)
        heading = _per_particle("heading", heading, position)
        return State(
            position,
            torch.zeros_like(position, dtype=torch.int32),
            heading,
            _per_particle("speed", speed, position),
            torch.zeros_like(heading),
            *noise_keys(seed, len(position), position.device),
        )

    @staticmethod
    def join(states: Sequence[State]) -> State:
        """One batch from several that are at the same step."""
        if len({(state.step, state.particles) for state in states}) != 1:
            raise InputError("only states at the same step and with as many particles can be joined.")
        return states[0].replace(**{name: torch.cat([getattr(state, name) for state in states]) for name in TENSORS})

    @property
    def replicas(self) -> int:
        return self.position.shape[0]

    @property
    def particles(self) -> int:
        return self.position.shape[1]

    def fields(self) -> list[Tensor]:
        return [getattr(self, name) for name in FIELDS]

    def replace(self, **fields: Tensor | int) -> State:
        return dataclasses.replace(self, **fields)  # type: ignore[arg-type]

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
        return self.replace(**{name: change(getattr(self, name)) for name in TENSORS})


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
    if position.ndim != 3 or position.shape[2] != 2 or 0 in position.shape:
        raise InputError(f"position must have the shape (replicas, particles, 2), not {tuple(position.shape)}.")
    if position.dtype not in (torch.float32, torch.float64):
        raise InputError(f"position must be float32 or float64, not {position.dtype}.")


def _per_particle(name: str, given: Tensor | ArrayLike, position: Tensor) -> Tensor:
    values, shape = _as_tensor(name, given, position.dtype).to(position), tuple(position.shape[:2])
    try:
        return values.expand(shape)
    except RuntimeError:
        raise InputError(
            f"{name} must have the shape {shape}, to go with position, not {tuple(values.shape)}."
        ) from None
