"""Parameters that change during a run: `simulate(..., schedule={"noise": ramp(0.1, 0.6, steps=5000)})`."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchswarm.errors import InputError, require_count
from torchswarm.models import Model

STAIRS = 100


@dataclass(frozen=True)
class Schedule:
    """A parameter takes each of `values` once the matching count of `steps` is done, and holds it until the next.

    Steps count from the beginning of the run, warm-up included. Before the first, the model's own value holds.
    A value is whatever the model takes: a number, one per replica, or a tensor with a gradient.
    """

    steps: Sequence[int]
    values: Sequence[Any]

    def __post_init__(self) -> None:
        if len(self.steps) != len(self.values) or not len(self.steps):
            raise InputError(f"a schedule needs a value for each step, not {len(self.values)} for {len(self.steps)}.")
        for step in self.steps:
            require_count("a schedule's step", step, least=0)
        if any(later <= earlier for earlier, later in itertools.pairwise(self.steps)):
            raise InputError(f"a schedule's steps must rise, and {list(self.steps)} do not.")

    def at(self, step: int, before: Any = None) -> Any:
        """The value once so many steps are done, or `before` if the schedule has not begun."""
        passed = bisect.bisect_right(self.steps, step)
        return self.values[passed - 1] if passed else before


Schedules = Mapping[str, Schedule]


def quench(to: Any, at: int) -> Schedule:
    """Jump to a value after `at` steps."""
    return Schedule([at], [to])


def ramp(first: Any, last: Any, steps: int, at: int = 0, stairs: int = STAIRS) -> Schedule:
    """From `first` to `last` in `steps` steps that begin after `at`, on so many equal `stairs`."""
    return _staircase(_evenly(first, last, stairs, steps), steps, at)


def loop(first: Any, turn: Any, steps: int, at: int = 0, stairs: int = STAIRS) -> Schedule:
    """A hysteresis loop: a ramp from `first` to `turn`, and the same stairs back, in `steps` steps altogether."""
    require_count("a loop's steps", steps, least=4)
    there = _evenly(first, turn, stairs, steps // 2)
    return _staircase(there + there[::-1], steps, at)


def legs(model: Model, schedule: Schedules, steps: int) -> Iterator[tuple[int, Model]]:
    """The lengths of the parts of a run in which nothing changes, each with its model."""
    for name, one in schedule.items():
        if not isinstance(one, Schedule):
            raise InputError(f"the schedule of {name} must be a quench, ramp, loop or Schedule, not {one!r}.")
        if one.steps[0] >= steps:
            raise InputError(f"the schedule of {name} begins at step {one.steps[0]}, in a run of {steps}. Move it up.")
    own = {name: model.adjustable(name) for name in schedule}
    changes = sorted({0, steps} | {step for one in schedule.values() for step in one.steps if step < steps})
    for begin, end in itertools.pairwise(changes):
        values = {name: one.at(begin, own[name]) for name, one in schedule.items()}
        yield end - begin, model.replace(**values) if values else model


def _evenly(first: Any, last: Any, stairs: int, steps: int) -> list[Any]:
    require_count("stairs", stairs, least=2)
    require_count("a ramp's steps", steps, least=2)
    top = min(stairs, steps) - 1
    return [first + (last - first) * (k / top) for k in range(top)] + [last]


def _staircase(values: list[Any], steps: int, at: int) -> Schedule:
    require_count("at", at, least=0)
    return Schedule([at + k * steps // len(values) for k in range(len(values))], values)
