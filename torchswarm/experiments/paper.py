"""A paper's protocol: its sizes, its parts, and how they are run."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import pydantic
from pydantic import Field

from torchswarm.errors import BlowUpError, choose
from torchswarm.experiments.bisection import Bisection
from torchswarm.experiments.report import Report
from torchswarm.running.jobs import Job, Outcome, check_jobs
from torchswarm.running.stopping import Stop
from torchswarm.running.workers import Workers
from torchswarm.validation import Count, Number, Section, Whole, validated


@dataclass(frozen=True)
class Retried:
    """A job, and a `safer` one that is run in its place if it blows up."""

    job: Job
    safer: Job

    @property
    def length(self) -> int:
        return self.job.length

    @property
    def name(self) -> str:
        return f"{self.job.name} or {self.safer.name}"

    def run(self, find: Callable[[Job], Outcome]) -> Outcome:
        try:
            return find(self.job)
        except BlowUpError:
            return find(self.safer)


Task = Job | Bisection | Retried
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

    `nanoseconds` is a job's rough cost per particle and step, on one core of the benchmarks' machine.
    """

    title: str
    protocol: type[Protocol]
    full: Mapping[str, Any]
    parts: Sequence[Callable[[Any, Report], Part]]
    nanoseconds: Callable[[Job], float]

    def configure(self, full: bool = False, settings: Mapping[str, Any] | None = None) -> Protocol:
        return validated(self.protocol, {**(self.full if full else {}), **(settings or {})})


class Reproduction:
    """A protocol, planned and checked. `only` names the parts to run; by default, all."""

    def __init__(self, paper: Paper, protocol: Protocol, only: Sequence[str] = ()) -> None:
        self.paper, self.report = paper, Report(paper.title)
        parts = {part.__name__: part for part in paper.parts}
        self.parts = {name: choose("part", name, parts)(protocol, self.report) for name in only or parts}
        self.plans = {name: next(part) for name, part in self.parts.items()}
        self.tasks = {task.name: task for plan in self.plans.values() for task in plan.values()}
        self.jobs = list(check_jobs(map(_job, self.tasks.values())))

    def seconds(self, threads: int = 1) -> float:
        """A rough estimate of the wall time."""
        each = [task.length * self.step_seconds(_job(task)) for task in self.tasks.values()]
        return max([sum(each) / threads, *each])

    def step_seconds(self, job: Job) -> float:
        return 1e-9 * job.particles * self.paper.nanoseconds(job)

    def run(self, workers: Workers, stop: Stop) -> Report:
        """Run the tasks that the workers have not yet stored, the longest first. A blow-up spoils only its own part."""

        def find(job: Job) -> Outcome:
            workers.finish([job])
            if (outcome := workers.outcome(job)).error is not None:
                raise outcome.error
            return outcome

        def work(task: Task) -> Any:
            try:
                return find(task) if isinstance(task, Job) else task.run(find)
            except BlowUpError as error:
                return error

        order = sorted(self.tasks.values(), key=lambda task: -task.length * self.step_seconds(_job(task)))
        results = workers.run([functools.partial(work, task) for task in order], stop)
        found = {task.name: result for task, result in zip(order, results, strict=True)}
        for name, plan in self.plans.items():
            self._conclude(name, {key: found[task.name] for key, task in plan.items()})
        for sheet in self.report.sheets.values():
            sheet.finish()
        return self.report

    def _conclude(self, name: str, found: dict[Any, Any]) -> None:
        blown = [f"{name}, at {key}: {error}" for key, error in found.items() if isinstance(error, BlowUpError)]
        self.report.failures += blown
        if not blown:
            with contextlib.suppress(StopIteration):
                self.parts[name].send(found)


def _job(task: Task) -> Job:
    return task if isinstance(task, Job) else task.job
