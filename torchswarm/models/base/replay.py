"""What a law may change besides the swarm: generators of random numbers, and the state of its modules."""

from __future__ import annotations

import contextlib
import copy
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchswarm.autodiff import differentiated
from torchswarm.models.base.construction import INTERNAL, is_ours
from torchswarm.models.base.digests import digest
from torchswarm.models.base.model import Model
from torchswarm.models.base.networks import with_scratch_buffers

CPU = torch.device("cpu")
GENERATORS = torch.Generator, np.random.Generator, np.random.RandomState, random.Random


class Moment:
    """All of that as it is now. Each `with` block begins from this moment, and leaves no trace."""

    def __init__(self, law: Model, device: torch.device) -> None:
        networks = [getattr(law, name) for name in law.networks()]  # a view has its own twins of them
        self.modules = [law, *(layer for network in networks for layer in network.modules())]
        self.device, self.states = device, [_copied(vars(module)) for module in self.modules]
        self.generators = generator_states(device)

    def __enter__(self) -> None:
        self._after = generator_states(self.device), [module.__dict__ for module in self.modules]
        self._set(self.generators, [_copied(state) for state in self.states])

    def __exit__(self, *_: object) -> None:
        self._set(*self._after)

    def _set(self, generators: list[Any], states: list[dict[str, Any]]) -> None:
        for module, state in zip(self.modules, states, strict=True):
            object.__setattr__(module, "__dict__", state)
        random.setstate(generators[0])
        np.random.set_state(generators[1])
        torch.set_rng_state(generators[2])
        if self.device.type != "cpu":
            torch.get_device_module(self.device).set_rng_state(generators[3], self.device)


def generator_states(device: torch.device) -> list[Any]:
    """Of the global generators of Python, NumPy and torch."""
    states = [random.getstate(), np.random.get_state(), torch.get_rng_state()]
    return states if device.type == "cpu" else [*states, torch.get_device_module(device).get_rng_state(device)]


def random_digest(model: Model, device: torch.device = CPU) -> str:
    """It changes with any draw from the global generators, or from one that the model holds."""
    held = [value for module in model.modules() for value in vars(module).values() if isinstance(value, GENERATORS)]
    return digest([generator_states(device), held])


def may_have_state(model: Model) -> bool:
    return not is_ours(type(model)) or bool(model.networks())


@contextlib.contextmanager
def on_trial(model: Model, device: torch.device) -> Iterator[Model]:
    """A view of the model whose laws can be run without any effect on it, or on the random numbers to come."""
    if not may_have_state(model):
        yield model
        return
    view = with_scratch_buffers(model.rebound({}))
    with Moment(view, device):
        yield view


@torch.no_grad()
def has_state(model: Model, device: torch.device, dimensions: int) -> bool:
    """Whether the laws draw random numbers other than `noise`, or may take statistics over their inputs."""
    if not may_have_state(model):
        return False
    layers = [layer for network in model.networks().values() for layer in network.modules()]
    if any(layer.training and layer._buffers for layer in layers):
        return True
    with on_trial(model, device) as view:
        before = random_digest(view, device)
        view.try_laws(dimensions=dimensions)
        return random_digest(view, device) != before


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    """A module's attributes, with copies of all that a call might change in place."""
    copied = {name: value if name in INTERNAL else _copy(value) for name, value in state.items()}
    return copied | {"_buffers": _copy(state["_buffers"]), "_parameters": dict(state["_parameters"])}


def _copy(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value if differentiated(value) or isinstance(value, nn.Parameter) else value.clone()
    if isinstance(value, torch.Generator):
        return value.clone_state()
    if isinstance(value, (np.ndarray, *GENERATORS)):
        return copy.deepcopy(value)
    if type(value) is dict:
        return {key: _copy(one) for key, one in value.items()}
    return [_copy(one) for one in value] if type(value) is list else value
