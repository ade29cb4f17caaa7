"""A paper's protocol: its sizes, its parts, and how they are run."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pydantic
from pydantic import Field

from torchswarm.config.layers import apply_override
from torchswarm.errors import BlowUpError, choose
from torchswarm.experiments.jobs import Bisection, Job
from torchswarm.experiments.report import Report
from torchswarm.simulation import checked_legs, checked_start
from torchswarm.start import STARTS
from torchswarm.state import State
from torchswarm.validation import Count, Number, Section, Whole, validated

Task = Job | Bisection
Part = Generator[Mapping[Any, Task], dict[Any, Any], None]
"""One experiment. It yields its tasks under keys of its own, is sent their results, and then adds to the report."""

Steps = Annotated[Whole, Field(ge=100)]
Particles = Annotated[Whole, Field(ge=8)]
Values = Annotated[
    list[Annotated[Number, Field(ge=0)]], Field(min_length=1), pydantic.AfterValidator(lambda x: sorted(set(x)))
]
Sizes = Annotated[list[Particles], Field(min_length=1), pydantic.AfterValidator(lambda x: sorted(set(x)))]


class Protocol(Section):
    """The sizes of a paper's runs. The defaults are the reduced protocol."""

    seed: Whole = 1
    repeats: Count = 2

    def seeds(self, count: int | None = None) -> range:
        return range(self.seed, self.seed + (count or self.repeats))


@dataclass(frozen=True)
class Paper:
    """`full` holds the keys in which the paper's own protocol differs from the reduced one.

    `nanoseconds` is a job's rough cost per particle and step, on a core of the machine in docs/performance.md.
    """

    title: str
    protocol: type[Protocol]
    full: Mapping[str, Any]
    parts: Sequence[Callable[[Any, Report], Part]]
    nanoseconds: Callable[[Job], float]

    def configure(self, full: bool = False, overrides: Iterable[str] = ()) -> Protocol:
        content = dict(self.full) if full else {}
        for override in overrides:
            apply_override(content, override)
        return validated(self.protocol, content)


class Reproduction:
    """A protocol, planned and checked. `only` names the parts to run; by default, all."""

    def __init__(self, paper: Paper, protocol: Protocol, only: Sequence[str] = ()) -> None:
        self.paper, self.report = paper, Report(paper.title)
        parts = {part.__name__: part for part in paper.parts}
        self.parts = {name: choose("part", name, parts)(protocol, self.report) for name in only or parts}
        self.plans = {name: next(part) for name, part in self.parts.items()}
        self.tasks = {_identity(task): task for plan in self.plans.values() for task in plan.values()}
        starts: dict[tuple[object, ...], State] = {}
        for job in map(_job, self.tasks.values()):
            if (key := (job.model.name, repr(job.space), job.particles, job.start)) not in starts:
                starts[key] = choose("start", job.start, STARTS)(job.model, job.space, job.particles)
            checked_legs(
                job.model, job.space, checked_start(job.model, job.space, starts[key]), job.schedule, job.length
            )

    def seconds(self, threads: int = 1) -> float:
        """A rough estimate of the wall time."""
        each = [task.length * self._step_seconds(task) for task in self.tasks.values()]
        return max([sum(each) / threads, *each])

    def run(self, folder: Path, threads: int, progress: Callable[[float], object] = lambda seconds: None) -> Report:
        """Run the tasks that are not yet in `folder`, the longest first. A blow-up spoils only its own part."""
        folder.mkdir(parents=True, exist_ok=True)
        stop = threading.Event()

        def work(task: Task) -> Any:
            step_seconds = self._step_seconds(task)

            def advance(steps: int) -> None:
                if stop.is_set():
                    raise CancelledError
                progress(steps * step_seconds)

            return task.run(folder, advance)

        order = sorted(self.tasks, key=lambda key: -self.tasks[key].length * self._step_seconds(self.tasks[key]))
        pool = ThreadPoolExecutor(threads)
        try:
            futures = {key: pool.submit(work, self.tasks[key]) for key in order}
            for name, plan in self.plans.items():
                self._conclude(name, {key: futures[_identity(task)] for key, task in plan.items()})
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
        return self.report

    def _conclude(self, name: str, futures: Mapping[Any, Future[Any]]) -> None:
        errors = {key: future.exception() for key, future in futures.items()}
        blown = [f"{name}, at {key}: {error}" for key, error in errors.items() if isinstance(error, BlowUpError)]
        self.report.failures += blown
        if not blown:
            with contextlib.suppress(StopIteration):
                self.parts[name].send({key: future.result() for key, future in futures.items()})

    def _step_seconds(self, task: Task) -> float:
        return 1e-9 * _job(task).particles * self.paper.nanoseconds(_job(task))


def _job(task: Task) -> Job:
    return task.job if isinstance(task, Bisection) else task


def _identity(task: Task) -> str:
    return repr(task.describe() if isinstance(task, Job) else vars(task) | {"job": task.job.describe()})
