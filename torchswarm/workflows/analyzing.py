"""Measure a recording or a run."""

from __future__ import annotations

import dataclasses
from typing import Any

from torchswarm.devices import on_host
from torchswarm.errors import warn_caller
from torchswarm.io.options import ReadOptions
from torchswarm.io.reading import describe, load, missing_share, warn_of
from torchswarm.observables import series_of
from torchswarm.observables.camera import Camera
from torchswarm.observables.jitter import SPOILING, Steps, spoiled_share, true_step
from torchswarm.space import Space
from torchswarm.store.runs import summarize
from torchswarm.trajectory import Trajectory
from torchswarm.validation import validated
from torchswarm.workflows.feedback import LOG
from torchswarm.workflows.measurements import Measurements


@on_host
def analyze(data: Any, fps: float | None = None, space: Space | None = None, **options: Any) -> Measurements:
    """Measure every observable of a recording or a run, and the jitter of its camera, as `torchswarm analyze` does.

    `data` is a `Trajectory`, or anything that `ts.read` takes. The other arguments are those of `ts.read`.
    """
    run = load(data, fps, space, validated(ReadOptions, options))
    assert run.source is not None
    if not isinstance(data, Trajectory):  # reading it has warned already
        warn_of(run.source.notes)
    exact = run.simulated or (run.source.time_unit == "model" and run.source.format != "Trajectory")
    camera = Camera() if exact else Camera.of(run)
    about_camera = "No jitter can be seen in the positions." if camera.exact else camera.summary()
    LOG.info(about_camera)
    doubts = _about_jitter(run, camera)
    for doubt in doubts:
        warn_caller(doubt)
    series = series_of(run)
    summary = summarize(run, series, run.frames) | {"missing": missing_share(run), "camera": camera.describe()}
    notes = [describe(run), *run.source.notes, about_camera, *doubts]
    return Measurements(summary | dataclasses.asdict(run.source), series, run.time[-1].item(), run, notes)


def _about_jitter(run: Trajectory, camera: Camera) -> list[str]:
    doubts = ["The jitter is correlated in time, as if the tracker had smoothed it."] * camera.correlated
    if not camera.exact and (share := spoiled_share(run, jitter := camera.as_jitter())) > SPOILING:
        seen = Steps.of(run).mean_length()
        excess = seen / true_step(seen, jitter, run.dimensions) - 1
        doubts.append(
            f"Jitter spoils one-frame speeds and headings. It makes up {share:.0%} of the variance of the turns, and "
            f"adds {excess:.1%} to the speed. Take every few frames, as with --frames ::5. "
            "A fit allows for jitter by itself."
        )
    return doubts
