"""Run a config over many values, and load a sweep that was saved."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchswarm.config import Config, resolve
from torchswarm.config.keywords import ModelOrConfig, inputs_of, layer_of
from torchswarm.config.layers import read_layer
from torchswarm.config.resuming import check_same
from torchswarm.devices import on_host
from torchswarm.errors import InputError, dispensable, printable, warn_caller
from torchswarm.observables import CLASSIFIERS
from torchswarm.observables.states import tally
from torchswarm.reports.sweep import write_report
from torchswarm.running.jobs import Job
from torchswarm.running.stopping import Stop, stop_on_signals
from torchswarm.running.workers import Workers
from torchswarm.store.ledger import CONFIG, Ledger
from torchswarm.store.results import Results
from torchswarm.store.runs import CURVES
from torchswarm.store.writing import replacing
from torchswarm.sweeps.diagram import sweep_diagram
from torchswarm.sweeps.frame import SweepTable
from torchswarm.sweeps.points import plan_sweep
from torchswarm.sweeps.table import Row, failures, row_of, write_curves, write_tables
from torchswarm.workflows.feedback import LOG, progress_bar
from torchswarm.workflows.folders import Out, holding, results_in

MAY_CHANGE = ("sweep", "fit", "run.threads")


@on_host
def sweep(
    model: ModelOrConfig,
    values: Mapping[str, Any] | None = None,
    *,
    out: Out = None,
    threads: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    **settings: Any,
) -> SweepTable:
    """Run a config at every combination of some values, as `torchswarm sweep` does.

    Args:
        model: A preset's name, a YAML file, a model's file, a model or its class, or a whole config.
        values: The dotted keys to sweep, each with its values, such as `{"model.noise": [0.1, 0.5]}`.
        out: A folder for the tables, the diagram, the report and checkpoints. Without it, nothing stays on the disk.
        threads: How many runs go at a time on this machine. By default there is one for each core.
        scheduler: The address of a Dask scheduler, or its scheduler file, to run on a cluster.
        overwrite: Replace results that are already in the folder.
        resume: Go on with the sweep that is in the folder. Runs that are finished are not repeated.
        **settings: Keys of the config that hold at every point, such as `particles=128` or `seeds=4`. The keys of
            the sections `model`, `run` and `sweep` can be given without their section.

    Returns:
        The content of `table.csv`, which is a pandas frame with a row for each point.
    """
    if not isinstance(values, Mapping | None):
        raise InputError("give the values to sweep under their keys, such as {'model.noise': [0.1, 0.5]}.")
    chosen = layer_of(layer_of(model, settings, ("run", "sweep")), {"sweep": values or {}}, ())
    config = resolve(chosen)
    with results_in(out, "sweep", overwrite, resume, inputs_of(model, chosen)) as results:
        if resuming := results.check():
            check_same(results, config, MAY_CHANGE)
        points, workers = plan_sweep(chosen), Workers(results.folder, threads, scheduler)
        jobs = list({job.name: job for point in points for job in point.jobs}.values())
        with workers.connected():
            workers.check_room(jobs, 0 if resuming else results.size())
            curves = [CURVES] * any(point.curves for point in points)
            with stop_on_signals() as stop, holding(results, config, resuming, curves) as ledger:
                done = sum(map(workers.is_finished, jobs))
                LOG.info(f"{len(points)} points in {len(jobs)} runs" + f", {done} of them done" * bool(done) + ".")
                _finish(jobs, workers, stop)
                rows = [row_of(point, [workers.outcome(job) for job in point.jobs]) for point in points]
                write_tables(results.folder, rows)
                if curves:
                    write_curves(results.folder / CURVES, points, workers.outcome)
                if out is not None:
                    _present(ledger, jobs[0].model.name, rows, config)
        for failure in failures(rows):
            warn_caller(printable(failure))
        return SweepTable.read(results.folder, rows[0].order)


def load_sweep(folder: str | os.PathLike) -> SweepTable:
    """The table that `sweep` or `torchswarm sweep` saved in a folder."""
    results = Results(Path(folder), "sweep")
    for name in ("table.csv", "runs.csv"):
        results.require(name)
    classifier = CLASSIFIERS.get(read_layer(results.require(CONFIG))["model"]["name"])
    return SweepTable.read(results.folder, classifier.states if classifier else ())


def _finish(jobs: Sequence[Job], workers: Workers, stop: Stop) -> None:
    with progress_bar("Sweeping", sum(job.length * job.replicas * job.particles for job in jobs)) as moved:
        workers.moved = lambda job, steps: moved(steps * job.replicas * job.particles)
        workers.run([functools.partial(workers.finish, batch) for batch in workers.batches(jobs)], stop)


def _present(ledger: Ledger, name: str, rows: Sequence[Row], config: Config) -> None:
    ledger.remove([one for one in ledger.files if one.startswith("tensorboard/")])  # the points may have changed
    _log(ledger.folder / "tensorboard", rows)
    with dispensable("The diagram and the report"):
        diagram = sweep_diagram(rows)
        with replacing(ledger.folder / "diagram.png") as partial:
            diagram.savefig(partial, dpi=100)
        write_report(ledger.folder, name, rows, diagram, config.to_yaml(stored=True))


def _log(folder: Path, rows: Sequence[Row]) -> None:
    """A run for each point, for TensorBoard's table of hyperparameters."""
    from torch.utils.tensorboard import SummaryWriter

    for k, row in enumerate(rows):
        values = {key: value if isinstance(value, int | float) else str(value) for key, value in row.values.items()}
        means = {f"observable/{name}": one.mean for name, one in row.observables.items() if not math.isnan(one.mean)}
        with SummaryWriter(folder / f"point_{k}") as writer:
            writer.add_hparams(values | {"states": tally(row.states)}, means, run_name=".")
