"""How far a job has come. It can be stored after any stretch, and going on from there changes no bit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from torchswarm.errors import BlowUpError
from torchswarm.observables import Accumulator, Series
from torchswarm.observables.accumulation import Measured, restored
from torchswarm.running.jobs import Job, Outcome
from torchswarm.simulation import frame_fields
from torchswarm.state import State
from torchswarm.trajectory import Trajectory

Listener = Callable[[Trajectory, dict[str, Series]], object]


class Progress:
    """`done` counts steps. A `listener` is given each block of frames that is measured, with its series.

    `said` keeps the run's warnings of its step size, which a worker on a cluster cannot show.
    """

    def __init__(self, job: Job, stored: Mapping[str, Any] | None = None, listener: Listener | None = None) -> None:
        self.job, self.listener = job, listener
        self.state = State(**stored["state"]) if stored else job.begin()
        self.done: int = stored["done"] if stored else 0
        self.seconds: float = stored["seconds"] if stored else 0.0
        self.error = BlowUpError(*stored["error"]) if stored and stored["error"] else None
        self.said: dict[str, str] = dict(stored.get("said", {})) if stored else {}
        self.accumulator = Accumulator(job.measures, job.longest or math.inf)
        self.last, self.waiting = self.empty(), [self.empty()]
        if stored:
            self.accumulator.restore(stored["accumulator"], job.space)
            self.last, self.waiting[0] = (Trajectory(space=job.space, **stored[key]) for key in ("last", "waiting"))

    @property
    def finished(self) -> bool:
        return self.error is not None or self.done >= self.job.length

    @property
    def marks(self) -> range:
        return self.job.course.marks(self.state.step - self.done)

    def empty(self) -> Trajectory:
        """The run with none of its frames."""
        fields = frame_fields(self.job.model, [one[:, None][:, :0].clone() for one in self.state.fields()])
        fields["start_time"] = self.marks.start * self.job.value("dt")
        return Trajectory(space=self.job.space, interval=self.job.interval, **fields)

    def add(self, stretch: Trajectory) -> None:
        assert stretch.final is not None and stretch.seconds is not None
        self.done += stretch.final.step - self.state.step
        self.state, self.seconds = stretch.final, self.seconds + stretch.seconds
        if stretch.frames:  # the last block always waits, so that a finished run can be extended
            if sum(one.frames for one in self.waiting) == self.job.block_frames:
                self._measure()
            self.waiting.append(stretch)

    def stored(self) -> dict[str, Any]:
        frames = {"last": self.last.stored(), "waiting": self._block().stored()}
        return self._common() | frames | {"accumulator": self.accumulator.stored()}

    def conclude(self) -> dict[str, Any]:
        """Measure the last block. Returns what `outcome_of` takes."""
        self._measure()
        measured: Measured = self.accumulator.results() if self.last.frames else {}
        found = {name: one._asdict() for name, one in measured.items()}
        return self._common() | {"measured": found, "last": self.last.stored()}

    def _common(self) -> dict[str, Any]:
        state = self.state.stored()
        ending = {"error": self.error and self.error.args} | ({"said": self.said} if self.said else {})
        return {"state": state, "done": self.done, "seconds": self.seconds} | ending

    def _block(self) -> Trajectory:
        return Trajectory.join([one for one in self.waiting if one.frames] or self.waiting)

    def _measure(self) -> None:
        block, self.waiting, keep = self._block(), [self.empty()], self.job.keep
        if block.frames:
            self.accumulator.add(block)
            self.last = Trajectory.join([self.last, block.cut(-keep)] if self.last.frames else [block.cut(-keep)]).cut(
                -keep
            )
            if self.listener is not None:
                self.listener(block, self.accumulator.latest())


def outcome_of(job: Job, concluded: Mapping[str, Any]) -> Outcome:
    measured = {name: restored(one) for name, one in concluded["measured"].items()}
    last = Trajectory(space=job.space, final=State(**concluded["state"]), **concluded["last"])
    return Outcome(job, measured, last, concluded["seconds"], concluded["error"] and BlowUpError(*concluded["error"]))


def advance(batch: Sequence[Progress], threads: int | None, device: str) -> Iterator[Trajectory]:
    """Run jobs of one `batch_key` together, and yield after each stretch. A job that blows up leaves the batch."""
    while going := [one for one in batch if not one.finished]:
        group = [one for one in going if one.done == min(other.done for other in going)]
        job, done = group[0].job, group[0].done
        course = dataclasses.replace(job.course, model=job.model.batch([one.job.model for one in group], job.replicas))
        state = State.join([one.state for one in group]).to(device)
        said: dict[str, str] = {}
        try:
            for stretch in dataclasses.replace(course, threads=threads).stretches(state, job.block_frames, done, said):
                for one in group:
                    one.said |= said
                yield _hand_out(stretch, group)
        except BlowUpError as error:
            index, replica = divmod(error.replica, job.replicas)
            group[index].error = BlowUpError(error.step, replica, error.dt)
            yield _hand_out(error.run, group)


def _hand_out(stretch: Trajectory, group: Sequence[Progress]) -> Trajectory:
    stretch = stretch.to("cpu")
    assert stretch.final is not None and stretch.seconds is not None
    for k, one in enumerate(group):
        rows = slice(k * one.job.replicas, (k + 1) * one.job.replicas)
        one.add(dataclasses.replace(stretch[rows], final=stretch.final[rows], seconds=stretch.seconds / len(group)))
    return stretch
