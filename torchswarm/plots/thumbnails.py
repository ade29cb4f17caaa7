"""Pictures for TensorBoard. Pillow draws one in a few milliseconds, where a figure would outlast a short run."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from torchswarm.plots.scene import BACKGROUND, COLORINGS, Scene, arrow_length
from torchswarm.trajectory import Trajectory

SIDE, MOST_ARROWS = 512, 10_000
CORNERS = np.exp(1j * np.array([0, 2.75, -2.75]))


def picture(runs: Mapping[str, Trajectory], frame: int = -1) -> np.ndarray:
    """The first replica of each run side by side under its title, as pixels (height, width, RGB)."""
    return np.hstack([_panel(title, run[0], range(run.frames)[frame]) for title, run in runs.items()])


def _panel(title: str, run: Trajectory, frame: int) -> np.ndarray:
    pixels = np.full((SIDE, SIDE, 3), ImageColor.getrgb(BACKGROUND), np.uint8)
    if not run.present[0, frame].any():
        return pixels
    first = max(0, min(frame, run.frames - 2))
    scene, frame = Scene(run.cut(first, first + 2)), frame - first
    scale, seen = (SIDE - 1) / 2 / scene.half.max(), ~np.isnan(scene.place[frame]).any(-1)

    def in_pixels(points: np.ndarray) -> np.ndarray:
        return (points - scene.center[frame]) @ (scale, -1j * scale) + (SIDE - 1) / 2 * (1 + 1j)

    place = in_pixels(scene.place[frame, seen])
    colors = (255 * COLORINGS["heading"](scene).colors(frame)[seen, :3]).astype(np.uint8)
    pixels[tuple(part.clip(0, SIDE - 1).astype(int) for part in (place.imag, place.real))] = colors

    pen = ImageDraw.Draw(image := Image.fromarray(pixels))
    for line in scene.lines:
        pen.line(in_pixels(line).view(float).tolist(), "gray")
    if len(place) <= MOST_ARROWS:
        arrows = np.nan_to_num(scene.direction[frame, seen]) @ (1, -1j) * SIDE * arrow_length(run.particles) / 2
        for corners, color in zip(place[:, None] + arrows[:, None] * CORNERS, colors.tolist(), strict=True):
            pen.polygon(corners.view(float).tolist(), tuple(color))
    pen.text((8, 6), title, "white", font_size=16, stroke_width=3, stroke_fill=BACKGROUND)
    return np.asarray(image)
