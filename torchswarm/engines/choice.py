"""Which engine runs a model, and why another cannot."""

from __future__ import annotations

import functools
import math
import warnings

import torch

from torchswarm.autodiff import differentiated, forward_mode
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
TAPE = 2**20
"""Going backward, a fused engine keeps at least so many particle-steps at a time, unless it is told otherwise."""


def build_engine(
    model: Model,
    space: Space,
    state: State,
    name: str,
    backend: str,
    threads: int | None,
    checkpoint_every: int | None,
    steps: int,
) -> Engine:
    """The engine that `simulate` describes, compiled and ready for a run of so many steps."""
    if checkpoint_every is not None:
        require_count("checkpoint_every", checkpoint_every, least=0)
    require_count("threads", threads := torch.get_num_threads() if threads is None else threads)
    gradient = _needs_gradient(model, state)
    for key, value in model.continuous().items():
        if (
            (gradient or forward_mode())
            and model.quantities[key].sharp
            and not model.smoothing
            and differentiated(value)
        ):
            warnings.warn(f"{key} has no gradient in the exact model. Set smoothing, say to 0.2.", stacklevel=3)

    if check_engine(model, space, state, name, backend) == "tensor":
        if checkpoint_every is None:
            checkpoint_every = math.isqrt(steps) if steps > 64 else 0
        return TensorEngine(model, space, state, backend, checkpoint_every if gradient else 0)

    if checkpoint_every is None:
        at_once = state.speed.numel() if state.position.is_cuda else state.particles * min(threads, state.replicas)
        checkpoint_every = max(math.isqrt(steps), TAPE // at_once)
    if state.position.is_cuda:
        from torchswarm.engines.cuda.engine import CudaEngine

        return CudaEngine(model, space, state, checkpoint_every if gradient else None)
    from torchswarm.engines.fused import FusedEngine  # loads Numba

    return FusedEngine(model, space, state, threads, checkpoint_every if gradient else None)


def check_engine(model: Model, space: Space, state: State, name: str, backend: str) -> str:
    """The engine that will run: "fused" or "tensor". Refuses one that cannot."""
    choose("engine", name, dict.fromkeys(ENGINES))
    choose("neighbour back end", backend, {"auto": None} | BACKENDS)
    if backend == "torch_cluster":
        require_torch_cluster()
    device = state.position.device
    obstacles = {
        "has no forward-mode derivatives": forward_mode(),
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
    tensors = [*model.parameters(), *model.continuous().values(), *state.fields()]
    return torch.is_grad_enabled() and any(map(differentiated, tensors))
