"""`torchswarm simulate`, `sweep`, `reproduce`, `check` and `doctor`, which each run a model and print a table."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torchswarm as ts
from torchswarm.cli.console import print_location, print_table, printing_notes
from torchswarm.config.keywords import CommandLine
from torchswarm.config.layers import Layer, apply_override
from torchswarm.display import observables_table
from torchswarm.errors import InputError, printable
from torchswarm.observables.states import tally
from torchswarm.store.writing import to_json

SHOWN_ROWS, SHOWN_OBSERVABLES = 40, 2


def run_simulation(source: str, overrides: Sequence[str], out: Path, **flags: Any) -> None:
    with printing_notes():
        summary = ts.run_simulation(CommandLine(source, overrides), out=out, **flags).summary
    size = "{replicas} × {particles} particles, {frames} frames".format(**summary)
    print(f"{size}, {summary['ns_per_particle_step']:.3g} ns per particle and step.")
    print_table(*observables_table(summary["observables"]))
    if "states" in summary:
        print(f"States: {tally(summary['states'])}.")
    print_location(out)


def run_sweep(source: str, overrides: Sequence[str], out: Path, **flags: Any) -> None:
    from torchswarm.sweeps.table import overview

    with printing_notes():
        table = ts.sweep(CommandLine(source, overrides), out=out, **flags)
    print_table(*overview(table.rows()[:SHOWN_ROWS], SHOWN_OBSERVABLES))
    print("table.csv has every point and observable, and runs.csv every replica.")
    print_location(out)


def run_reproduction(paper: str, overrides: Sequence[str], out: Path, **flags: Any) -> int:
    """Returns the exit status: 1 if a run blew up."""
    settings: Layer = {}
    for override in overrides:
        apply_override(settings, override)
    for key in settings.keys() & {"paper", "out", *flags}:
        raise InputError(f"{key} is no key of a protocol. See `torchswarm reproduce --help` for the flags.")
    with printing_notes():
        report = ts.reproduce(paper, out=out, **flags, **settings)
    if flags["dry_run"]:
        print(report.plan, end="")
        return 0
    print_table(*report.table())
    for note in report.notes:
        print(note)
    print(f"The table, the figures and their data are in {out}. Start with report.md.")
    for failure in report.failures:
        print(f"Error: {failure}", file=sys.stderr)
    return int(bool(report.failures))


def run_check(source: str, overrides: Sequence[str], skip: Sequence[str]) -> int:
    """Returns the exit status: 1 if a check failed."""
    findings = ts.check(CommandLine(source, overrides), skip=skip)
    rows = [(one.check, "passed" if one.passed else "FAILED", printable(one.detail)) for one in findings]
    print_table(("check", "result", "detail"), rows, names=3)
    return int(not all(one.passed for one in findings))


def run_doctor(as_json: bool) -> int:
    """Returns the exit status: 1 if an engine failed."""
    found = ts.doctor()
    for table in [] if as_json else found.tables():
        print_table(*table)
    print(to_json(found.describe()) if as_json else found)
    return int(not found.healthy)
