"""One frame of a swarm: an arrow for each particle, coloured by its heading."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchswarm.space import Circle, Open, Periodic
from torchswarm.trajectory import Trajectory


def snapshot(run: Trajectory, frame: int = -1, replica: int = 0, ax: Axes | None = None) -> Axes:
    """Draw one frame on `ax`, or on a new figure. A particle without a heading is a grey dot."""
    ax = ax or Figure(figsize=(5, 5), layout="constrained").add_subplot()
    frame, space = range(run.frames)[frame], run.space
    first = max(0, min(frame, run.frames - 2))  # a recording's last frame borrows the step before it
    pair = run[replica].cut(first, first + 2)
    x, y = pair.position[0, frame - first].detach().cpu().numpy().T
    directions = pair.direction[0].detach().cpu().numpy()
    u, v = directions[min(frame - first, len(directions) - 1)].T if len(directions) else (x * np.nan, y * np.nan)

    known = ~np.isnan(u)
    length = min(0.05, 0.6 / math.sqrt(run.particles))  # as a share of the picture's width
    arrows = x[known], y[known], u[known], v[known], np.arctan2(v, u)[known]
    style: dict[str, Any] = {"headwidth": 3.5, "headlength": 4, "headaxislength": 3.5, "pivot": "middle"}
    ax.quiver(*arrows, cmap="hsv", norm=Normalize(-math.pi, math.pi), scale=1 / length, width=length / 7, **style)
    ax.plot(x[~known], y[~known], ".", color="0.6", markersize=3)
    ax.set(aspect="equal", facecolor="#14181f")
    if isinstance(space, Open):
        ax.set_adjustable("datalim")
        return ax
    if isinstance(space, Circle):
        ax.add_patch(patches.Circle(space.center, space.radius, fill=False, color="0.7"))
    elif not isinstance(space, Periodic):
        ax.add_patch(patches.Rectangle(space.corner, *space.size, fill=False, color="0.7"))
    margin = 0.0 if isinstance(space, Periodic) else 0.02 * max(space.size)
    (left, bottom), (width, height) = space.corner, space.size
    ax.set(xlim=(left - margin, left + width + margin), ylim=(bottom - margin, bottom + height + margin))
    return ax


def picture(runs: Mapping[str, Trajectory], frame: int = -1) -> np.ndarray:
    """The first replica of each run side by side under its title, as pixels (height, width, RGB)."""
    figure = Figure(figsize=(4.6 * len(runs), 4.6), dpi=100, layout="constrained")
    for ax, (title, run) in zip(figure.subplots(1, len(runs), squeeze=False)[0], runs.items(), strict=True):
        snapshot(run, frame, ax=ax).set_title(title, parse_math=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
