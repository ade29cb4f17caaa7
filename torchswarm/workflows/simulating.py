"""Run a config, and measure it as it goes."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch

from torchswarm import resources
from torchswarm.config import resolve
from torchswarm.config.keywords import ModelOrConfig, inputs_of, layer_of
from torchswarm.config.resuming import check_same
from torchswarm.config.schema import Config
from torchswarm.devices import on_host
from torchswarm.errors import dispensable
from torchswarm.observables import Curve, Series
from torchswarm.observables.base import particle_mean
from torchswarm.observables.states import UNDECIDED, classifier_of
from torchswarm.plots.thumbnails import picture
from torchswarm.reports.simulation import PICTURE, write_report
from torchswarm.running.jobs import Outcome
from torchswarm.running.stopping import stop_on_signals
from torchswarm.running.streaming import FolderRun, disk_bytes
from torchswarm.simulation import checked_start
from torchswarm.store import runs
from torchswarm.store.results import Results
from torchswarm.store.runs import CURVE_COLUMNS, CURVES, curve_rows
from torchswarm.store.writing import to_json, write_table, write_text
from torchswarm.trajectory import Trajectory
from torchswarm.workflows.feedback import LOG, progress_bar
from torchswarm.workflows.folders import Out, holding, results_in
from torchswarm.workflows.measurements import Measurements

MAY_CHANGE = ("run.steps", "run.threads", "fit", "sweep")
PICTURES = 4


@on_host
def run_simulation(
    model: ModelOrConfig, *, out: Out = None, overwrite: bool = False, resume: bool = False, **settings: Any
) -> Measurements:
    """Run a config and measure it, as `torchswarm simulate` does.

    For gradients, or for a `State` of your own, use `ts.simulate` instead.

    Args:
        model: A preset's name, a YAML file, a model's file, a model or its class, or a whole config.
        out: A folder for the frames, the tables, the report and a checkpoint. Without it, the run must fit in memory.
        overwrite: Replace results that are already in the folder.
        resume: Go on with the run that is in the folder.
        **settings: Keys of the config, such as `particles=128`, `noise=0.3` or `space=ts.Periodic(8)`. The keys of
            the sections `model` and `run` can be given without their section.

    Raises:
        BlowUpError: The run became unstable. The folder, or else the error's `run`, holds the frames until then.
    """
    chosen = layer_of(model, settings, ("run",))
    config = resolve(chosen).settled()
    if out is None:
        config.check_memory()
    with results_in(out, "simulation", overwrite, resume, inputs_of(model, chosen)) as results:
        outcome, summary, series = _simulate(config, results, kept=out is not None)
        read = functools.partial(runs.read_run, results.folder.absolute())
        if outcome.error is not None and out is None:
            raise outcome.error.holding(read())
        if outcome.error is not None:
            LOG.info(f"The {summary['frames']} frames and the last state before the blow-up are in {results.folder}.")
            raise outcome.error.holding(outcome.last)
        return Measurements(
            summary,
            series,
            outcome.last.time[-1].item(),
            read() if out is None else read,
            curves=_curves(config, outcome),
        )


def _simulate(config: Config, results: Results, kept: bool) -> tuple[Outcome, dict[str, Any], dict[str, Series]]:
    """A folder that is `kept` also gets a report and TensorBoard's logs."""
    out = results.folder
    if resuming := results.check():
        check_same(results, config, MAY_CHANGE)
    begun = resuming and (out / runs.CHECKPOINT).exists()
    job, device = config.build_job(with_start=not begun), config.run.placement()[1]
    resources.require_memory(job.memory(), "Lower particles or replicas.", device)
    remedy = "Raise run.every, or lower run.steps, particles or replicas."
    resources.require_disk(out, disk_bytes(job), remedy, results.size())
    run = FolderRun(job, out, config.series_names, begun)
    job.course.legs(checked_start(job.model, job.space, run.progress.state.to(device)))

    names = [*map(runs.replica_name, range(job.replicas)), *([CURVES, PICTURE] if config.curve_names else [])]
    with stop_on_signals() as stop, holding(results, config, resuming, names):
        run.check_unchanged()
        for stale in ("summary.json", "report.html"):
            (out / stale).unlink(missing_ok=True)
        board = _board(run) if kept else contextlib.nullcontext(lambda *_: None)
        with progress_bar(f"Simulating {job.model.name}", job.length) as moved, board as log:
            outcome = run.run(config.run.threads, stop, moved, log)
        nothing = Series(torch.zeros(1, 0), torch.zeros(1, 0))
        series = {name: outcome.series(name) if outcome.measured else nothing for name in config.series_names}
        summary = _summarize(run, outcome, series)
        if kept:
            write_text(out / "summary.json", to_json(summary))
            if curves := _curves(config, outcome):
                write_table(out / CURVES, [CURVE_COLUMNS, *curve_rows(curves)])
            with dispensable("The report"):
                write_report(out, job, summary, series, config.to_yaml(stored=True), curves)
    return outcome, summary, series


def _curves(config: Config, outcome: Outcome) -> dict[str, Curve]:
    return {name: outcome.curve(name) for name in config.curve_names if outcome.measured}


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
            with dispensable("A picture for TensorBoard"):
                pixels = picture({title: block}, frame - frames.start)
                writer.add_image("swarm", pixels, marks[frame], dataformats="HWC")

    unlogged = marks.start + run.rows * marks.step
    with SummaryWriter(run.writer.folder / "tensorboard", purge_step=unlogged, flush_secs=10) as writer:
        yield log
