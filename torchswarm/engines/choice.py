"""Which engine runs a model, and why another cannot."""

from __future__ import annotations

import functools
import warnings

import torch

from torchswarm.engines import cuda
from torchswarm.engines.base import Engine
from torchswarm.engines.tensor import TensorEngine
from torchswarm.errors import InputError, choose, in_law, require_count
from torchswarm.models import Model
from torchswarm.neighbors import BACKENDS
from torchswarm.neighbors.cluster import require_torch_cluster
from torchswarm.space import Space
from torchswarm.state import State

ENGINES = ("auto", "fused", "tensor")


def build_engine(
    model: Model,
    space: Space,
    state: State,
    name: str,
    backend: str,
    threads: int | None,
    checkpoint_every: int,
) -> Engine:
    """The engine that `simulate` describes, compiled and ready."""
    require_count("checkpoint_every", checkpoint_every, least=0)
    require_count("threads", threads := torch.get_num_threads() if threads is None else threads)
    if check_engine(model, space, state, name, backend) == "fused":
        if state.position.is_cuda:
            from torchswarm.engines.cuda.engine import CudaEngine

            return CudaEngine(model, space, state.detach())
        from torchswarm.engines.fused import FusedEngine  # loads Numba

        return FusedEngine(model, space, state.detach(), threads)

    gradient = _needs_gradient(model, state)
    for key, value in (model.values() | model.own_values()).items():
        if gradient and value.requires_grad and model.quantities[key].sharp and not model.smoothing:
            warnings.warn(f"{key} has no gradient in the exact model. Set smoothing, say to 0.2.", stacklevel=3)
    return TensorEngine(model, space, state, backend, checkpoint_every if gradient else 0)


def check_engine(model: Model, space: Space, state: State, name: str, backend: str) -> str:
    """The engine that will run: "fused" or "tensor". Refuses one that cannot."""
    choose("engine", name, dict.fromkeys(ENGINES))
    choose("neighbour back end", backend, {"auto": None} | BACKENDS)
    if backend == "torch_cluster":
        require_torch_cluster()
    device = state.position.device
    obstacles = {
        "gives no gradients": _needs_gradient(model, state),
        f"runs on the CPU and on CUDA, not on {device}": device.type not in ("cpu", "cuda"),
        f"has its own neighbour search, not {backend}": backend not in ("auto", "cells"),
    }
    obstacle = next((text for text, applies in obstacles.items() if applies), None)
    if name != "tensor" and not obstacle and (obstacle := untraceable(model, space)) and name == "auto":
        _say_once(f"The fused engine {obstacle}. The slower tensor engine runs instead.")
    if device.type == "cuda" and name != "tensor" and not obstacle and (obstacle := cuda.obstacle()) and name == "auto":
        _say_once(f"The fused engine on CUDA {obstacle}. The slower tensor engine runs instead.")
    if name == "fused" and obstacle:
        raise InputError(f"the fused engine {obstacle}. Use the engine 'tensor' or 'auto'.")
    return "tensor" if obstacle or name == "tensor" else "fused"


def untraceable(model: Model, space: Space) -> str | None:
    """Why the laws cannot be compiled, if they cannot."""
    from torchswarm.compiler.cpu.kernels import write_kernels  # loads Numba

    if model.networks():
        return f"cannot compile the network in {model.name}"
    try:
        write_kernels(model, space, double=False, listed=False)
    except Exception as error:  # a user's law may do anything
        return f"cannot compile {model.name}: {in_law(error)}"
    return None


@functools.cache
def _say_once(message: str) -> None:
    warnings.warn(message, stacklevel=1)


def _needs_gradient(model: Model, state: State) -> bool:
    tensors = [*model.parameters(), *model.values().values(), *model.own_values().values(), *state.fields()]
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
