"""`torchswarm reproduce`."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import yaml

from torchswarm.cli.console import print_table, progress_bar
from torchswarm.errors import choose
from torchswarm.experiments import PAPERS
from torchswarm.experiments.paper import Reproduction
from torchswarm.running.stopping import stop_on_signals
from torchswarm.running.workers import Workers
from torchswarm.store.results import Results


def run_reproduction(
    name: str,
    overrides: Sequence[str],
    results: Results,
    workers: Workers,
    full: bool,
    only: Sequence[str],
    dry_run: bool,
) -> int:
    """Returns the exit status: 1 if a run blew up."""
    paper = choose("paper", name.lower().replace("_", "-"), PAPERS)
    protocol, resuming = paper.configure(full, overrides), not dry_run and results.check()
    plan = Reproduction(paper, protocol, [part.strip() for names in only for part in names.split(",")])
    settings = yaml.safe_dump(protocol.model_dump(mode="json"), sort_keys=False, default_flow_style=None, width=120)
    with workers.connected():
        cost = (
            f"{_duration(plan.seconds())} on one core, or {_duration(plan.seconds(workers.count))} with {workers.count}"
        )
        if not dry_run:
            workers.check_room(plan.jobs, 0 if resuming else results.size())
        print(f"{paper.title}: {len(plan.tasks)} runs and bisections. They take roughly {cost}.", flush=True)
        if dry_run:
            print(f"Parts: {', '.join(plan.parts)}\n\n{settings}", end="")
            return 0
        with stop_on_signals() as stop, results.open(settings, protocol.seed, resuming) as out:
            with progress_bar(f"Reproducing {name}", plan.seconds()) as moved:
                workers.moved = lambda job, steps: moved(steps * plan.step_seconds(job))
                report = plan.run(workers, stop)
            report.write(out)
    print_table(("claim", "published", "measured", "verdict"), [claim[:4] for claim in report.claims], names=4)
    print(f"The table, the figures and their data are in {out}. Start with report.md.")
    for failure in report.failures:
        print(f"Error: {failure}", file=sys.stderr)
    return int(bool(report.failures))


def _duration(seconds: float) -> str:
    length, unit = next(
        one
        for one in ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
        if seconds >= 2 * one[0] or one[0] == 1
    )
    return f"{seconds / length:,.0f} {unit}"
