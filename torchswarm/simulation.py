"""`simulate` and `stream`: the entry points that put a model, a space, a state and an engine together."""

from __future__ import annotations

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchswarm.engines import cuda
from torchswarm.engines.step import Stretch, reach_of
from torchswarm.engines.tensor import TensorEngine
from torchswarm.errors import BlowUpError, InputError, choose, require_count
from torchswarm.models import Model
from torchswarm.neighbors import BACKENDS
from torchswarm.neighbors.cluster import require_torch_cluster
from torchswarm.ops import Vector
from torchswarm.schedules import Schedules, legs
from torchswarm.space import Periodic, Space
from torchswarm.state import State
from torchswarm.trajectory import PER_REPLICA, Trajectory

ENGINES = ("auto", "fused", "tensor")
PIECE = 2_000_000
"""The particle-frames in a piece of a stream, by default: about 60 MB in float32."""


class Engine(Protocol):
    def stride(self, steps: int, seconds: float) -> int: ...
    def advance(self, state: State, steps: int, marks: Sequence[int]) -> Stretch: ...


def simulate(
    model: Model,
    space: Space,
    state: State,
    steps: int,
    every: int = 1,
    *,
    warmup_steps: int = 0,
    schedule: Schedules | None = None,
    engine: str = "auto",
    backend: str = "auto",
    threads: int | None = None,
    checkpoint_every: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Trajectory:
    """Take `warmup_steps` steps, then `steps` more with a frame after each `every`. `state` is not changed.

    The start is not a frame, so runs that go on from each other's `final` join up. If `every` is more than
    `steps`, the one frame is the last state. `schedule` changes parameters on the way: see `ts.schedules`.
    The other options change the speed, and at most the rounding:

    - `engine`: "fused" (CPU or CUDA, no gradients), "tensor", or "auto", which is fused wherever it can be.
    - `backend`: the tensor engine's neighbour search. "auto" tries all pairs in a small batch, and else is
      "cells". Any other makes the engine "auto" take that engine.
    - `threads`: of the fused engine, which shares out replicas or a large swarm. The default is torch's.
    - `checkpoint_every`: steps between the states kept for a backward pass, or 0 to keep all. The default is
      √steps for a run of more than 64 steps.
    - `progress`: called with the number of steps in each stretch that is done.

    Raises `BlowUpError` if the run becomes unstable. The error holds the frames so far.
    """
    options = engine, backend, threads, checkpoint_every
    (run,) = _pieces(model, space, state, steps, every, warmup_steps, schedule, steps, options, progress)
    return run


def stream(
    model: Model,
    space: Space,
    state: State,
    steps: int,
    every: int = 1,
    *,
    frames: int | None = None,
    warmup_steps: int = 0,
    schedule: Schedules | None = None,
    engine: str = "auto",
    backend: str = "auto",
    threads: int | None = None,
    checkpoint_every: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Iterator[Trajectory]:
    """The run of `simulate` in consecutive pieces of so many `frames`. See `ts.observables.accumulate`."""
    frames = max(1, PIECE // (state.replicas * state.particles)) if frames is None else frames
    options = engine, backend, threads, checkpoint_every
    return _pieces(model, space, state, steps, every, warmup_steps, schedule, frames, options, progress)


def _pieces(
    model: Model,
    space: Space,
    state: State,
    steps: int,
    every: int,
    warmup_steps: int,
    schedule: Schedules | None,
    frames: int,
    options: tuple[str, str, int | None, int | None],
    progress: Callable[[int], object] | None,
) -> Iterator[Trajectory]:
    for name, count in (("steps", steps), ("every", every), ("frames", frames)):
        require_count(name, count)
    require_count("warmup_steps", warmup_steps, least=0)
    every, total = min(every, steps), warmup_steps + steps
    state, plan = checked_start(model, space, state), checked_legs(model, space, state, schedule, total)
    engine, backend, threads, checkpoint_every = options
    if checkpoint_every is None:
        checkpoint_every = math.isqrt(total) if total > 64 else 0
    dt, last = model.dt.item(), state.step + total
    marks, kept, seconds = range(state.step + warmup_steps + every, last + 1, every), [], 0.0
    for length, current in plan:
        runner, end = (
            build_engine(current, space, state, engine, backend, threads, checkpoint_every),
            state.step + length,
        )
        while state.step < end:
            full, began = marks[frames - 1] if len(marks) > frames else last, time.perf_counter()
            for stretch in run_stretches(runner, state, min(end, full) - state.step, marks):
                if progress is not None:
                    progress(stretch.state.step - state.step)
                state = stretch.state
                kept.append(stretch.frames)
            seconds += time.perf_counter() - began
            if state.step < full and stretch.failed is None:
                continue
            position, image, heading, speed, turn = (torch.cat(field, 1) for field in zip(*kept, strict=True))
            fields: dict[str, Any] = {"image": image, "heading": heading, "speed": speed, "turn_rate": turn / dt}
            fields |= scales_of(model, position) | {"final": state, "seconds": seconds}
            run = Trajectory(position, space, every * dt, marks.start * dt, **fields)
            if stretch.failed is not None:
                error = BlowUpError(state.step + 1, stretch.failed, dt)
                error.run = run
                raise error
            marks, kept, seconds = marks[frames:], [], 0.0
            yield run


def checked_legs(
    model: Model, space: Space, state: State, schedule: Schedules | None, steps: int
) -> list[tuple[int, Model]]:
    """The legs of a schedule. A value that the model or the space cannot take is refused before the first step."""
    plan = list(legs(model, schedule or {}, steps))
    for _, current in plan if schedule else ():
        _check_model(current, space, state)
    return plan


def run_stretches(engine: Engine, state: State, steps: int, marks: range) -> Iterator[Stretch]:
    """Take `steps` steps a stretch at a time, with a frame at each step in `marks`. Ends early on a blow-up."""
    end, stride = state.step + steps, engine.stride(1, math.inf)
    while state.step < end:
        steps, began = min(stride, end - state.step), time.perf_counter()
        ahead = marks[max(0, (state.step - marks.start) // marks.step + 1) :]
        stop = min(ahead.stop, state.step + steps + 1)
        stretch = engine.advance(state, steps, range(ahead.start - state.step, stop - state.step, marks.step))
        state, stride = stretch.state, engine.stride(steps, time.perf_counter() - began)
        yield stretch
        if stretch.failed is not None:
            return


def scales_of(model: Model, position: Tensor) -> dict[str, Tensor]:
    """The fields of a `Trajectory` that come from its model."""
    return {
        name: torch.as_tensor(getattr(model, name)(), dtype=torch.float64).detach().to(position).expand(len(position))
        for name in PER_REPLICA
    }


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
    if check_engine(model, state, name, backend) == "fused":
        if state.position.is_cuda:
            from torchswarm.engines.cuda.engine import CudaEngine

            return CudaEngine(model, space, state.detach())
        from torchswarm.engines.fused import FusedEngine  # loads Numba

        return FusedEngine(model, space, state.detach(), threads)

    gradient = _needs_gradient(model, state)
    for key, value in model.values().items():
        if gradient and value.requires_grad and model.quantities[key].sharp and not model.smoothing:
            warnings.warn(f"{key} has no gradient in the exact model. Set smoothing, say to 0.2.", stacklevel=3)
    return TensorEngine(model, space, state, backend, checkpoint_every if gradient else 0)


def check_engine(model: Model, state: State, name: str, backend: str) -> str:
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
    if device.type == "cuda" and name != "tensor" and not obstacle and (obstacle := cuda.obstacle()) and name == "auto":
        _say_once(f"The fused engine on CUDA {obstacle}. The slower tensor engine runs instead.")
    if name == "fused" and obstacle:
        raise InputError(f"the fused engine {obstacle}. Use the engine 'tensor' or 'auto'.")
    return "tensor" if obstacle or name == "tensor" else "fused"


@functools.cache
def _say_once(message: str) -> None:
    warnings.warn(message, stacklevel=1)


def _needs_gradient(model: Model, state: State) -> bool:
    tensors = [*model.parameters(), *model.values().values(), *state.fields()]
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def checked_start(model: Model, space: Space, state: State) -> State:
    """The state, wrapped into a periodic box. Refuses a model, space and state that do not go together."""
    _check_model(model, space, state)
    if not all(tensor.isfinite().all() for tensor in state.fields()):
        raise InputError("the start holds NaN or infinite values. Give every particle a position and a heading.")
    wall = space.wall(Vector.of(state.position.detach()))
    if wall is not None and wall.distance.min() < -1e-4 * max(space.size):
        raise InputError(f"the start has particles outside {space}. Enlarge the space, or move them inside.")
    if isinstance(space, Periodic):
        position, crossings = space.wrap(state.position)
        return state.replace(position=position, image=state.image + crossings)
    return state


def _check_model(model: Model, space: Space, state: State) -> None:
    model.check(state.replicas)
    if (reach := reach_of(model, state.replicas)) is not None:
        space.check_radius(reach.max().item())
