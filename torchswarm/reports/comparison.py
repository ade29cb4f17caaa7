"""A recording beside the fitted model, as curves and distributions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchswarm.fit.result import Match
from torchswarm.fit.targets import responses
from torchswarm.observables import heading_correlation, polarization
from torchswarm.observables.base import of_nearest
from torchswarm.observables.walls import nearest_wall
from torchswarm.ops import Vector, magnitude
from torchswarm.plots.charts import Panel, charts
from torchswarm.trajectory import Trajectory

RECORDED, MODEL = "#1c2430", "#d95f02"
BINS = 40
CUES = {
    responses.ALONG: ("turning along with neighbours", "within this distance"),
    responses.TOWARD: ("turning toward neighbours", "within this distance"),
    responses.WALL: ("turning from the wall", "within this distance"),
}


def side_by_side(
    recorded: Trajectory, simulated: Trajectory, stride: int, fitted: Mapping[str, Match]
) -> Figure | None:
    """`simulated` is a free run, filmed like the recording. `fitted` holds the statistics of its condition."""
    panels: dict[str, Panel] = {"heading correlation": functools.partial(_correlations, recorded, simulated)}
    for title, (values_of, label) in _distributions(recorded, stride).items():
        panels[title] = functools.partial(_histograms, values_of(recorded), values_of(simulated), label)
    for kind, (title, label) in CUES.items():
        points = {float(name.partition("@")[2]): one for name, one in fitted.items() if name.startswith(f"{kind}@")}
        if points:
            panels[title] = functools.partial(_responses, points, label)
    return charts(panels)


def _distributions(recorded: Trajectory, stride: int) -> dict[str, tuple[Callable[[Trajectory], Tensor], str]]:
    def speeds(run: Trajectory) -> Tensor:
        return run.displacement_over(stride).norm(dim=-1) / (stride * run.interval)

    def turns(run: Trajectory) -> Tensor:
        turning = run.cut(every=stride).turning
        return turning if run.dimensions == 2 else turning.norm(dim=-1)

    def neighbors(run: Trajectory) -> Tensor:
        return run.space.separation(run.position, of_nearest(run, run.position)).norm(dim=-1)

    def wall_distances(run: Trajectory) -> Tensor:
        wall, known = nearest_wall(run)
        return wall.distance[known]

    def wall_angles(run: Trajectory) -> Tensor:
        inward, step = nearest_wall(run)[0].inward.tensor()[:, :-stride], run.displacement_over(stride)
        return magnitude(Vector.of(step).angle_to(Vector.of(-inward))).rad2deg()[step.isfinite().all(-1)]

    over = f"over {stride} frames" if stride > 1 else "over one frame"
    found: dict[str, tuple[Callable[[Trajectory], Tensor], str]] = {
        "speed": (speeds, over),
        "turning rate": (turns, over),
        "distance to the nearest neighbour": (neighbors, "distance"),
        "polarization": (polarization, "in one frame"),
    }
    if recorded.space.walled:
        found["distance to the wall"] = wall_distances, "distance"
        found["angle to the wall"] = wall_angles, "degrees; 0 is straight at it"
    return found


def _correlations(recorded: Trajectory, simulated: Trajectory, ax: Axes) -> None:
    lags = max(1, min(recorded.frames // 4, 300))
    for run, color, label in ((recorded, RECORDED, "recording"), (simulated, MODEL, "model")):
        curve = heading_correlation(run, lags)
        ax.plot(curve.x, curve.total.sum(0) / curve.samples.sum(0), color=color, label=label)
    ax.set_xlabel("time lag", fontsize=9)


def _histograms(recorded: Tensor, simulated: Tensor, label: str, ax: Axes) -> None:
    samples = [values[values.isfinite()].cpu().double().numpy() for values in (recorded, simulated)]
    ax.set_xlabel(label, fontsize=9)
    ax.set_ylabel("share", fontsize=9)
    if not all(len(values) for values in samples):
        return
    ends = np.array([np.quantile(values, [0.002, 0.998]) for values in samples])
    low, high = ends.min(), ends.max()
    margin = max(0.0, (0.02 * abs(high) or 1e-12) - (high - low))  # a constant needs room too
    edges = np.linspace(low - margin, high + margin, BINS + bool(margin) + 1)
    for values, color in zip(samples, (RECORDED, MODEL), strict=True):
        ax.stairs(np.histogram(values, edges)[0] / len(values), edges, color=color)


def _responses(points: Mapping[float, Match], label: str, ax: Axes) -> None:
    radii = sorted(points)
    target, fitted, stderr = torch.tensor([points[radius] for radius in radii]).T
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.errorbar(
        range(len(radii)), target, stderr, fmt="o", color=RECORDED, markersize=4, label="response in the recording"
    )
    ax.plot(np.arange(len(radii)) + 0.1, fitted, "s", color=MODEL, markersize=4, label="response in the fit's own runs")
    ax.set_xticks(range(len(radii)), [f"{radius:g}" for radius in radii])
    ax.set_xlim(-0.5, len(radii) - 0.4)
    ax.set_xlabel(label, fontsize=9)
