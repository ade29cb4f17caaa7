"""`torchswarm sweep`."""

from __future__ import annotations

import functools
import math
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from torchswarm.cli.console import print_location, print_table, progress_bar
from torchswarm.config import resolve, user_layer
from torchswarm.config.resuming import check_same
from torchswarm.errors import printable
from torchswarm.observables.states import tally
from torchswarm.reports.sweep import write_report
from torchswarm.running.stopping import stop_on_signals
from torchswarm.running.workers import Workers
from torchswarm.store.results import Results
from torchswarm.store.writing import replacing
from torchswarm.sweeps.diagram import sweep_diagram
from torchswarm.sweeps.points import plan_sweep
from torchswarm.sweeps.table import Row, failures, overview, row_of, write_tables

MAY_CHANGE = ("sweep", "fit", "run.threads")
SHOWN_ROWS, SHOWN_OBSERVABLES = 40, 2


def run_sweep(source: str, overrides: Sequence[str], results: Results, workers: Workers) -> None:
    config = resolve(chosen := user_layer(source, overrides))
    if resuming := results.check():
        check_same(results, config, MAY_CHANGE)
    points = plan_sweep(chosen)
    jobs = list({job.name: job for point in points for job in point.jobs}.values())
    with workers.connected():
        workers.check_room(jobs, 0 if resuming else results.size())
        with (
            stop_on_signals() as stop,
            results.open(config.to_yaml(), config.seed, resuming, config.model_code()) as out,
        ):
            kept = sum(map(workers.is_finished, jobs))
            print(f"{len(points)} points in {len(jobs)} runs" + f", {kept} of them done" * bool(kept) + ".", flush=True)
            with progress_bar("Sweeping", sum(job.length * job.replicas * job.particles for job in jobs)) as moved:
                workers.moved = lambda job, steps: moved(steps * job.replicas * job.particles)
                workers.run([functools.partial(workers.finish, batch) for batch in workers.batches(jobs)], stop)
            rows = [row_of(point, [workers.outcome(job) for job in point.jobs]) for point in points]
            write_tables(out, rows)
            with replacing(out / "diagram.png") as partial:
                (diagram := sweep_diagram(rows)).savefig(partial, dpi=100)
            write_report(out, jobs[0].model.name, rows, diagram, config.to_yaml())
            _log(out / "tensorboard", rows)
    print_table(*overview(rows[:SHOWN_ROWS], SHOWN_OBSERVABLES))
    print("table.csv has every point and observable, and runs.csv every replica.")
    print_location(out)
    for failure in failures(rows):
        print(printable(f"Warning: {failure}"), file=sys.stderr)


def _log(folder: Path, rows: Sequence[Row]) -> None:
    """A run for each point, for TensorBoard's table of hyperparameters."""
    from torch.utils.tensorboard import SummaryWriter

    shutil.rmtree(folder, ignore_errors=True)
    for k, row in enumerate(rows):
        values = {key: value if isinstance(value, int | float) else str(value) for key, value in row.values.items()}
        means = {f"observable/{name}": one.mean for name, one in row.observables.items() if not math.isnan(one.mean)}
        with SummaryWriter(folder / f"point_{k}") as writer:
            writer.add_hparams(values | {"states": tally(row.states)}, means, run_name=".")
