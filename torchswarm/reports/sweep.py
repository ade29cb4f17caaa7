"""The report of a sweep."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from torchswarm.reports.page import Section, Table, Verdict, write_page
from torchswarm.sweeps.table import Row, failures, overview

MOST_ROWS, MOST_FAILURES = 2000, 10


def write_report(folder: Path, name: str, rows: Sequence[Row], diagram: Figure, config: str) -> None:
    failed, size = failures(rows), f"{len(rows):,} points, with {sum(len(row.replicas) for row in rows):,} replicas"
    verdict = Verdict("good", f"The sweep is complete: {size}.")
    if failed:
        verdict = Verdict("doubtful", f"The sweep has {size}. Runs that failed: {len(failed)}.", failed[:MOST_FAILURES])
    text = f"The first {MOST_ROWS:,} points. " * (len(rows) > MOST_ROWS) + "Means and standard errors, as in table.csv."
    sections = [Section("Diagram", figure=diagram), Section("Points", text, Table(*overview(rows[:MOST_ROWS])))]
    write_page(folder, f"A sweep of {name}", verdict, sections, config)
