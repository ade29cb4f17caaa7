"""The report of a simulation."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchswarm.observables import Series
from torchswarm.observables.states import tally
from torchswarm.reports.page import Section, Table, Verdict, charts, clip_frames, write_page
from torchswarm.running.jobs import Job
from torchswarm.store.runs import read_run
from torchswarm.store.writing import error_text

MOST_POINTS, MOST_REPLICAS = 400, 6


def write_report(folder: Path, job: Job, summary: Mapping[str, Any], series: Mapping[str, Series], config: str) -> None:
    """`summary` is the content of summary.json."""
    size = f"{job.replicas} × {job.particles:,} particles in {job.space}, with {summary['frames']:,} frames."
    details = [size, *([f"States: {tally(summary['states'])}."] if "states" in summary else [])]
    verdict = Verdict("good", "The run is complete.", details)
    if summary["error"]:
        verdict = Verdict("bad", f"Incomplete: {summary['error']}", details)
    sections = []
    if summary["frames"]:
        last = read_run(folder, slice(-clip_frames(job.particles), None), replica=0)
        rows = [(name, one["mean"], error_text(one["stderr"])) for name, one in summary["observables"].items()]
        span = np.array([job.course.marks(0)[k] for k in (0, summary["frames"] - 1)]) * job.value("dt")
        span += last.time[-1].item() - span[1]  # a run may go on from another's clock
        panels = {name: functools.partial(_draw, span, one) for name, one in series.items() if one.value.shape[1] > 1}
        text = f"Means over time and replicas. The charts have a line for each replica, up to {MOST_REPLICAS}."
        sections = [
            Section("The swarm", swarms={"The last frames of replica 0": last}),
            Section("Observables", text, Table(("observable", "mean", "stderr"), rows), charts(panels, "time")),
        ]
    write_page(folder, f"A simulation of {job.model.name}", verdict, sections, config)


def _draw(span: np.ndarray, series: Series, ax: Axes) -> None:
    values, every = series.filled()[:MOST_REPLICAS].cpu().numpy().T, 1 + series.value.shape[1] // MOST_POINTS
    ax.plot(np.linspace(span[0], span[1], len(values))[::every], values[::every], linewidth=0.8)
