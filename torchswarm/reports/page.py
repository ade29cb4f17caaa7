"""One HTML file that needs no other and no network. The template escapes every text."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchswarm import __version__
from torchswarm.plots.scene import BACKGROUND, COLORINGS, Scene, arrow_length
from torchswarm.space import Circle, Open, Rectangle
from torchswarm.store.writing import cell_text, write_text
from torchswarm.trajectory import Trajectory

REPORT = "report.html"
CLIP_FRAMES, CLIP_SIZE = 200, 300_000
"""A player holds at most so many frames, and so many particle-frames, of 8 bytes each."""
COLUMNS = 3


class Verdict(NamedTuple):
    tone: Literal["good", "doubtful", "bad"]
    headline: str
    details: Sequence[str] = ()


class Table(NamedTuple):
    """So many first columns hold `names`."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str | float]]
    names: int = 1


class Section(NamedTuple):
    """The `swarms` play side by side under their titles."""

    title: str
    text: str = ""
    table: Table | None = None
    figure: Figure | None = None
    swarms: Mapping[str, Trajectory] = {}


def write_page(folder: Path, title: str, verdict: Verdict, sections: Sequence[Section], config: str) -> None:
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    pages.filters |= {"cell": cell_text, "picture": _picture, "clips": _clips}
    content = {"title": title, "verdict": verdict, "sections": sections, "config": config, "version": __version__}
    write_text(folder / REPORT, pages.get_template("page.html").render(content, background=BACKGROUND))


def charts(panels: Mapping[str, Callable[[Axes], object]], across: str = "") -> Figure | None:
    """A small chart under each title, with `across` on the x axis. The layout is fixed, which draws twice as fast."""
    if not panels:
        return None
    rows = math.ceil(len(panels) / COLUMNS)
    figure = Figure(figsize=(10, 2.5 * rows))
    figure.subplots_adjust(left=0.07, right=0.99, top=1 - 0.12 / rows, bottom=0.18 / rows, wspace=0.27, hspace=0.55)
    for k, (title, draw) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(rows, COLUMNS, k)
        ax.set_xlabel(across, fontsize=9)
        draw(ax)
        ax.set_title(title, fontsize=10, parse_math=False, y=1)
        for axis in (ax.xaxis, ax.yaxis):
            if isinstance(locator := axis.get_major_locator(), MaxNLocator):
                locator.set_params(nbins=4)
        ax.tick_params(labelsize=8)
    return figure


def clip_frames(particles: int) -> int:
    return max(1, min(CLIP_FRAMES, CLIP_SIZE // particles))


def _encoded(data: Any) -> str:
    return base64.b64encode(data).decode()


def _picture(figure: Figure) -> str:
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchswarm"}):
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{_encoded(buffer.getvalue())}"


def _clips(swarms: Mapping[str, Trajectory]) -> list[dict[str, Any]]:
    """For player.js, at one scale. Places run from 1 to 65535 across the view, and 0 is a particle that is not seen."""
    runs = {title: run[0].cut(0, clip_frames(run.particles)) for title, run in swarms.items()}
    scenes = {title: Scene(run, isinstance(run.space, Open)) for title, run in runs.items() if run.present.any()}
    clips = []
    for title, scene in scenes.items():
        half, run, space = np.max([one.half for one in scenes.values()], 0), scene.run, scene.space
        place = ((scene.place - scene.center[:, None]) / half + 1)[:, :CLIP_SIZE] / 2
        place = np.where(((place >= 0) & (place <= 1)).all(-1, keepdims=True), 1 + 65534 * place, 0)
        turns = np.arctan2(scene.direction[:, :CLIP_SIZE, 1], scene.direction[:, :CLIP_SIZE, 0]) / math.tau
        coloring = COLORINGS["species" if run.species else "heading"](scene)
        colors = np.stack([coloring.colors(frame)[:CLIP_SIZE, :3] for frame in range(run.frames)])
        shown = f"{CLIP_SIZE:,} of " * (run.particles > CLIP_SIZE) + f"{run.particles:,} particles"
        view = f"{2 * half[0]:.3g} wide" + ", following the centre" * isinstance(space, Open)
        clips.append(
            {
                "title": title,
                "caption": f"{shown}, coloured by {'species' if run.species else 'heading'}. The view is {view}.",
                "height": round(800 * min(max(half[1] / half[0], 0.05), 4)),
                "data": {
                    "places": _encoded(place.round().astype("<u2").tobytes()),
                    "headings": _encoded(
                        np.nan_to_num((turns % 1 * 255).round() % 255, nan=255).astype("u1").tobytes()
                    ),
                    "colors": _encoded((255 * colors).round().astype("u1").tobytes()),
                    "times": [float(f"{time:.6g}") for time in run.time.tolist()],
                    "arrow": arrow_length(min(run.particles, CLIP_SIZE)),
                    "wall": space.kind if isinstance(space, Circle | Rectangle) else None,
                    "extent": (np.array(space.size) / (2 * half)).tolist()
                    if isinstance(space, Circle | Rectangle)
                    else None,
                },
            }
        )
    return clips
