"""Run a paper's protocol, and check its claims."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import yaml

from torchswarm.config.keywords import plain
from torchswarm.devices import on_host
from torchswarm.errors import choose
from torchswarm.experiments import PAPERS
from torchswarm.experiments.paper import Reproduction
from torchswarm.experiments.report import Report
from torchswarm.running.stopping import stop_on_signals
from torchswarm.running.workers import Workers
from torchswarm.store.ledger import CONFIG
from torchswarm.workflows.feedback import LOG, progress_bar
from torchswarm.workflows.folders import Out, results_in

UNITS = {"days": 86400, "hours": 3600, "minutes": 60}


@on_host
def reproduce(
    paper: str,
    *,
    out: Out = None,
    full: bool = False,
    only: str | Sequence[str] = (),
    threads: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    overwrite: bool = False,
    resume: bool = False,
    **settings: Any,
) -> Report:
    """Redraw a paper's figures and check its claims, as `torchswarm reproduce` does.

    Args:
        paper: "shea-stark", "gregoire", "morin" or "newman-sayama".
        out: A folder for the claims, the figures and checkpoints. Without it, nothing stays on the disk.
        full: Take the paper's own sizes. The reduced protocol takes 10 to 20 minutes on two cores.
        only: The parts to run. By default all run.
        threads: How many runs go at a time on this machine. By default there is one for each core.
        scheduler: The address of a Dask scheduler, or its scheduler file, to run on a cluster.
        dry_run: Run nothing. The result's `plan` then gives the cost, the parts and the keys.
        overwrite: Replace results that are already in the folder.
        resume: Reuse the runs that are in the folder.
        **settings: Keys of the paper's protocol, such as `repeats=4`.

    Returns:
        The `claims` with their verdicts, the figures, and the `failures` of runs that blew up.
    """
    chosen = choose("paper", paper.lower().replace("_", "-"), PAPERS)
    protocol = chosen.configure(full, settings=plain(settings))
    with results_in(out, "reproduction", overwrite, resume) as results:
        resuming, workers = not dry_run and results.check(), Workers(results.folder, threads, scheduler)
        parts = [part.strip() for names in ([only] if isinstance(only, str) else only) for part in names.split(",")]
        plan = Reproduction(chosen, protocol, parts)
        keys = yaml.safe_dump(protocol.model_dump(mode="json"), sort_keys=False, default_flow_style=None, width=120)
        with workers.connected():
            if not dry_run:
                workers.check_room(plan.jobs, 0 if resuming else results.size())
            cost = _cost(plan, workers.count)
            plan.report.plan = f"{cost}\nParts: {', '.join(plan.parts)}\n\n{keys}"
            if dry_run:
                return plan.report
            LOG.info(cost)
            with stop_on_signals() as stop, results.hold({CONFIG: keys}, protocol.seed, resuming) as ledger:
                with progress_bar(f"Reproducing {paper}", plan.seconds()) as moved:
                    workers.moved = lambda job, steps: moved(steps * plan.step_seconds(job))
                    report = plan.run(workers, stop)
                if out is not None:
                    report.write(ledger)
    return report


def _cost(plan: Reproduction, workers: int) -> str:
    times = f"{_duration(plan.seconds())} on one core, or {_duration(plan.seconds(workers))} with {workers}"
    return f"{plan.paper.title}: {len(plan.tasks)} runs and bisections. They take roughly {times}."


def _duration(seconds: float) -> str:
    for unit, length in UNITS.items():
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
