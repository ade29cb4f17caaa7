"""One job that writes its frames and observables to a run folder as it goes."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

from torchswarm.errors import InputError
from torchswarm.models.base.step import state_rows
from torchswarm.observables import Observable, Series
from torchswarm.running.jobs import Job, Outcome
from torchswarm.running.progress import Progress, advance, outcome_of
from torchswarm.running.stopping import Pace, Stop
from torchswarm.store import runs
from torchswarm.trajectory import Trajectory

BUFFER = 250_000
"""The particle-frames that may wait to be written."""


class FolderRun:
    """Builds the start, or reads the checkpoint if it is to `resume`. `columns` are the measures for the table."""

    def __init__(self, job: Job, folder: Path, columns: Sequence[str], resume: bool) -> None:
        stored = runs.read_checkpoint(folder) if resume else None
        self.job, self.progress = job, Progress(job, stored)
        self.rows = stored["written"]["rows"] if stored else 0
        if self.progress.done > job.length:
            taken = self.progress.done - job.warmup_steps
            raise InputError(f"run.steps is {job.steps}, and {folder} already has {taken}. A run can only grow.")
        self.writer = runs.RunWriter(folder, self.progress.empty(), self.progress.marks, columns)
        self.unwritten: list[Trajectory] = []

    def check_unchanged(self) -> None:
        """Once the folder is held: another process may have gone on with the run since its checkpoint was read."""
        folder = self.writer.folder
        if (folder / runs.CHECKPOINT).exists() and runs.read_checkpoint(folder)["done"] != self.progress.done:
            raise InputError(f"another process has just written to {folder}. Try again.")

    def run(
        self,
        threads: int | None,
        stop: Stop,
        moved: Callable[[int], object],
        measured: Callable[[range, Trajectory, dict[str, Series]], object],
    ) -> Outcome:
        """`moved` is told the steps of each stretch, and `measured` the frames' numbers and series of each block."""
        progress, writer, pace = self.progress, self.writer, Pace()

        def add_rows(block: Trajectory, series: dict[str, Series]) -> None:
            if concluding:
                series = series | self._of_whole_run()
            measured(range(writer.rows, writer.rows + block.frames), block, series)
            writer.add_rows(block.frames, series)

        progress.listener, concluding = add_rows, False
        try:
            writer.roll_back()
            self._commit()
            moved(done := progress.done)
            for stretch in advance([progress], threads, self.job.device):
                moved(progress.done - done)
                done, self.unwritten = progress.done, self.unwritten + [stretch] * bool(stretch.frames)
                if sum(one.present.numel() for one in self.unwritten) >= BUFFER:
                    self._write_frames()
                if progress.finished or stop.is_set() or pace.due():
                    with pace.saving():
                        self._commit()
                    stop.check()
            concluding = True
            return outcome_of(self.job, progress.conclude())
        except OSError:
            with contextlib.suppress(OSError):  # leave no half frame for other programs to find
                writer.roll_back()
            raise

    def _write_frames(self) -> None:
        if self.unwritten:
            self.writer.add_frames(Trajectory.join(self.unwritten))
        self.unwritten = []

    def _commit(self) -> None:
        self._write_frames()
        self.writer.commit(self.progress.stored())

    def _of_whole_run(self) -> dict[str, Series]:
        """The observables that compare the first frame with the last."""
        found, measures = self.progress.accumulator.results(), self.job.measures
        names = [name for name, one in measures.items() if isinstance(one, Observable) and one.spans_run]
        return {name: one for name in names if isinstance(one := found[name], Series)}


def disk_bytes(job: Job) -> int:
    """A particle has HOOMD's three chunks and our own, and a frame its entries in the index and its row."""
    numbers = len(state_rows(job.model, job.space.dimensions)) - job.space.dimensions
    frame = (
        job.particles * (40 + 4 * job.space.dimensions + numbers * job.dtype.itemsize) + 1000 + 12 * len(job.measures)
    )
    return job.replicas * job.course.frames * frame
