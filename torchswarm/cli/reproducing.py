"""`torchswarm reproduce`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

import torch
import yaml

from torchswarm.cli.console import print_table, progress_bar
from torchswarm.errors import choose, require_count
from torchswarm.experiments import PAPERS
from torchswarm.experiments.paper import Reproduction
from torchswarm.io import runs

OUTPUTS = ("protocol.yaml", "report.md", "claims.csv", "figures")
STORE = "measurements"


def run_reproduction(
    name: str,
    overrides: Sequence[str],
    out: Path,
    *,
    full: bool,
    only: Sequence[str],
    threads: int | None,
    dry_run: bool,
    overwrite: bool,
    resume: bool,
) -> int:
    """Returns the exit status: 1 if a run blew up."""
    paper = choose("paper", name.lower().replace("_", "-"), PAPERS)
    require_count("--threads", threads := torch.get_num_threads() if threads is None else threads)
    protocol = paper.configure(full, overrides)
    runs.check_free(out, overwrite or resume or dry_run, (*OUTPUTS, STORE), "--resume or --overwrite")
    plan = Reproduction(paper, protocol, [part.strip() for names in only for part in names.split(",")])
    settings = yaml.safe_dump(protocol.model_dump(mode="json"), sort_keys=False, default_flow_style=None, width=120)
    cost = f"{_duration(plan.seconds())} on one core, or {_duration(plan.seconds(threads))} with {threads}"
    print(f"{paper.title}: {len(plan.tasks)} runs and bisections. They take roughly {cost}.", flush=True)
    if dry_run:
        print(f"Parts: {', '.join(plan.parts)}\n\n{settings}", end="")
        return 0

    runs.create_folder(out, settings, True, OUTPUTS if resume else (*OUTPUTS, STORE), "protocol.yaml")
    before = torch.get_num_threads()
    torch.set_num_threads(1)  # each run has a thread of its own
    try:
        with progress_bar(f"Reproducing {name}", plan.seconds()) as advance:
            report = plan.run(out / STORE, threads, advance)
    finally:
        torch.set_num_threads(before)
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
