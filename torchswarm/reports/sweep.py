"""The report of a sweep."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from torchswarm.display import Table
from torchswarm.errors import printable
from torchswarm.reports.page import Section, Verdict, write_page
from torchswarm.reports.spreads import spread_of
from torchswarm.sweeps.points import label
from torchswarm.sweeps.table import Row, failures, observable_names, overview

MOST_ROWS, MOST_FAILURES = 2000, 10
MOST_SPREADS = 2000
"""A sweep with more means than this has no histograms, which would take megabytes."""


def write_report(folder: Path, name: str, rows: Sequence[Row], diagram: Figure, config: str) -> None:
    failed, size = failures(rows), f"{len(rows):,} points, with {sum(len(row.replicas) for row in rows):,} replicas"
    verdict = Verdict("good", f"The sweep is complete: {size}.")
    if failed:
        verdict = Verdict("doubtful", f"The sweep has {size}. Runs that failed: {len(failed)}.", failed[:MOST_FAILURES])
    text = f"The first {MOST_ROWS:,} points. " * (len(rows) > MOST_ROWS) + "Means and standard errors, as in table.csv."
    sections = [Section("Diagram", figure=diagram), Section("Points", text, Table(*overview(rows[:MOST_ROWS])))]
    if len(rows) * len(observable_names(rows)) <= MOST_SPREADS:
        sections += [_distributions(name, rows) for name in observable_names(rows)]
    write_page(folder, f"A sweep of {name}", verdict, sections, config)


def _distributions(name: str, rows: Sequence[Row]) -> Section:
    cells = [
        [printable(label(row.values)), str(row.observables[name]), spread_of(row.samples[name])]
        for row in rows
        if name in row.samples
    ]
    text = "The histogram beside each mean shows the values of single frames, from the least to the greatest."
    return Section(f"The distribution of {name}", text, Table(("point", "mean", "distribution"), cells))
