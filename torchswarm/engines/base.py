"""What every engine does: it takes a state on by a stretch of steps."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from torchswarm.state import State


class Stretch(NamedTuple):
    """What an engine returns for a stretch of steps.

    `frames` holds the state's per-particle fields, with time as their second axis. If a replica blew up,
    `failed` is its row, and the stretch ends on the step before.
    """

    frames: list[Tensor]
    state: State
    failed: int | None = None


class Engine(Protocol):
    def stride(self, steps: int, seconds: float) -> int: ...
    def advance(self, state: State, steps: int, marks: Sequence[int]) -> Stretch: ...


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
