"""The report of a simulation."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchswarm.display import Table, observables_table
from torchswarm.observables import Curve, Series
from torchswarm.observables.states import tally
from torchswarm.plots.charts import MOST_REPLICAS, courses
from torchswarm.plots.structure import structure_figure
from torchswarm.reports.page import Section, Verdict, clip_frames, write_page
from torchswarm.reports.spreads import spread_of
from torchswarm.running.jobs import Job
from torchswarm.store.runs import read_run
from torchswarm.store.writing import replacing

PICTURE = "structure.png"


def write_report(
    folder: Path,
    job: Job,
    summary: Mapping[str, Any],
    series: Mapping[str, Series],
    config: str,
    curves: Mapping[str, Curve],
) -> None:
    """`summary` is the content of summary.json. Any `curves` also get a picture of their own."""
    size = f"{job.replicas} × {job.particles:,} particles in {job.space}, with {summary['frames']:,} frames."
    details = [size, *([f"States: {tally(summary['states'])}."] if "states" in summary else [])]
    verdict = Verdict("good", "The run is complete.", details)
    if summary["error"]:
        verdict = Verdict("bad", f"Incomplete: {summary['error']}", details)
    sections = []
    if summary["frames"]:
        last = read_run(folder, slice(-clip_frames(job.particles), None), replica=0)
        headers, means, _ = observables_table(summary["observables"])
        rows = [[*row, spread_of(series[row[0]].filled())] for row in means]
        end = last.time[-1].item()
        figure = courses(series, end - (summary["frames"] - 1) * job.interval, end)
        text = (
            "Each mean is over time and replicas. The histogram beside it shows the values of single frames, from the "
            f"least to the greatest. The charts have a line for each of the first {MOST_REPLICAS} replicas."
        )
        sections = [
            Section("The swarm", swarms={"The last frames of replica 0": last}),
            Section("Observables", text, Table([*headers, "distribution"], rows), figure),
        ]
        if curves:
            text = (
                "Each curve is a mean over all frames. A map pools the replicas, and its particle heads to the right."
            )
            sections.append(Section("Structure", text, figure=structure_figure(curves)))
            with replacing(folder / PICTURE) as partial:
                structure_figure(curves, last).savefig(partial, dpi=130)
    write_page(folder, f"A simulation of {job.model.name}", verdict, sections, config)
