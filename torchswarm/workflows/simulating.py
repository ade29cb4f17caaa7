"""`torchswarm simulate`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch

from torchswarm import resources
from torchswarm.cli.console import print_location, print_observables, progress_bar
from torchswarm.config import load_config
from torchswarm.config.resuming import check_same
from torchswarm.observables import Series
from torchswarm.observables.base import particle_mean
from torchswarm.observables.states import UNDECIDED, classifier_of, tally
from torchswarm.plots.thumbnails import picture
from torchswarm.reports.simulation import write_report
from torchswarm.running.jobs import Outcome
from torchswarm.running.stopping import stop_on_signals
from torchswarm.running.streaming import FolderRun, disk_bytes
from torchswarm.simulation import checked_start
from torchswarm.store import runs
from torchswarm.store.results import Results
from torchswarm.store.writing import to_json, write_text
from torchswarm.trajectory import Trajectory

MAY_CHANGE = ("run.steps", "run.threads", "fit", "sweep")
PICTURES = 4


def run_simulation(source: str, overrides: Sequence[str], results: Results) -> None:
    config, out = load_config(source, overrides).settled(), results.folder
    if resuming := results.check():
        check_same(results, config, MAY_CHANGE)
    begun = resuming and (out / runs.CHECKPOINT).exists()
    job, device = config.build_job(with_start=not begun), config.run.placement()[1]
    resources.require_memory(job.memory(), "Lower particles or replicas.", device)
    remedy = "Raise run.every, or lower run.steps, particles or replicas."
    resources.require_disk(out, disk_bytes(job), remedy, results.size())
    run = FolderRun(job, out, config.observables, begun)
    job.course.legs(checked_start(job.model, job.space, run.progress.state.to(device)))

    with stop_on_signals() as stop, results.open(config.to_yaml(), config.seed, resuming, config.model_code()):
        run.check_unchanged()
        for stale in ("summary.json", "report.html"):
            (out / stale).unlink(missing_ok=True)
        with progress_bar(f"Simulating {job.model.name}", job.length) as moved, _board(run) as log:
            outcome = run.run(config.run.threads, stop, moved, log)
        nothing = Series(torch.zeros(1, 0), torch.zeros(1, 0))
        series = {name: outcome.series(name) if outcome.measured else nothing for name in config.observables}
        summary = _summarize(run, outcome, series)
        write_text(out / "summary.json", to_json(summary))
        write_report(out, job, summary, series, config.to_yaml())
    if outcome.error is not None:
        print(f"The {summary['frames']} frames and the last state before the blow-up are in {out}.")
        raise outcome.error
    size = f"{job.replicas} × {job.particles} particles, {summary['frames']} frames"
    print(f"{job.model.name}: {size}, {summary['ns_per_particle_step']:.3g} ns per particle and step.")
    print_observables(summary["observables"])
    if "states" in summary:
        print(f"States: {tally(summary['states'])}.")
    print_location(out)


def _summarize(run: FolderRun, outcome: Outcome, series: Mapping[str, Series]) -> dict[str, Any]:
    job, summary = run.job, runs.summarize(outcome.last, series, run.writer.frames)
    work = job.replicas * job.particles * run.progress.done
    summary["ns_per_particle_step"] = 1e9 * outcome.seconds / work if work else math.nan
    summary["error"] = outcome.error and str(outcome.error)
    if classifier_of(job.model.name, job.space):
        summary["states"] = outcome.states if outcome.measured else [UNDECIDED] * job.replicas
    return summary


@contextlib.contextmanager
def _board(run: FolderRun) -> Iterator[Callable[[range, Trajectory, Mapping[str, Series]], None]]:
    """Yields a function that logs the observables' means over the replicas, and a few pictures of the first."""
    from torch.utils.tensorboard import SummaryWriter

    marks, columns = run.progress.marks, run.writer.columns
    stride = 1 + len(marks) // 1000  # TensorBoard draws no more
    drawn = range(len(marks))[:: -(1 + len(marks) // PICTURES)]

    def log(frames: range, block: Trajectory, series: Mapping[str, Series]) -> None:
        for name in series.keys() & columns:
            means = particle_mean(series[name].value.T, series[name].weight.T > 0).filled().tolist()
            for frame, mean in zip(frames[len(frames) - len(means) :], means, strict=True):
                if (len(marks) - 1 - frame) % stride == 0:
                    writer.add_scalar(f"observable/{name}", mean, marks[frame])
        for frame in sorted(set(drawn) & set(frames)):
            title = f"t = {block.time[frame - frames.start]:.6g}"
            writer.add_image("swarm", picture({title: block}, frame - frames.start), marks[frame], dataformats="HWC")

    unlogged = marks.start + run.rows * marks.step
    with SummaryWriter(run.writer.folder / "tensorboard", purge_step=unlogged, flush_secs=10) as writer:
        yield log
