"""What a picture of a swarm shows in each frame, as arrays: the view, the places, the trails and the colours."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from torch import Tensor

from torchswarm.errors import InputError, choose
from torchswarm.observables import cluster_labels, from_center
from torchswarm.space import Open, Periodic, Sphere
from torchswarm.space.shapes import Box
from torchswarm.trajectory import Trajectory

BACKGROUND, GREY = "#14181f", (0.6, 0.6, 0.6, 1.0)
HEADINGS = ScalarMappable(Normalize(-math.pi, math.pi), "hsv")
PALETTE = np.delete(colormaps["tab10"](range(10)), 7, axis=0)
"""Without its grey, which is for what is unknown or alone."""


VIEW = (-30.0, 20.0)
"""A swarm in 3D is seen from so many degrees round the z axis, and from so many above the xy plane."""


class Scene:
    """The first replica of a run. The view is `center` (T, 2) ± `half` (2,), and `place` (T, N, 2) lies around it.

    A swarm in 3D is projected without perspective, so lengths are true across the line of sight. `lines` (K, 2) outline
    the walls, and in 3D also a periodic box.
    """

    def __init__(self, run: Trajectory, follow: bool = False, view: tuple[float, float] = VIEW) -> None:
        self.run, self.space = run[0].to("cpu"), run.space
        if not self.run.present.any():
            raise InputError("no particle is seen in these frames. Choose others.")
        self.projection = np.eye(2) if run.dimensions == 2 else _projection(view)
        position = self.run.position[0].detach().double()
        self.middle, self.half = self._following(position) if follow else self._fixed(position)
        self.center = self.middle.numpy() @ self.projection
        place = self.middle[:, None] + self.space.separation(self.middle[:, None], position)
        self.place = place.numpy() @ self.projection
        self.direction = self.every_frame(self.run.direction) @ self.projection
        lines = self.space.lines()
        if run.dimensions == 3 and isinstance(self.space, Periodic) and not follow:
            lines += Box(self.space.center, [side / 2 for side in self.space.size]).lines()
        self.lines = [line @ self.projection for line in lines]

    def every_frame(self, values: Tensor) -> np.ndarray:
        """Of the first replica. A recording's last frames have no step after them, and borrow the one before."""
        known = values[0].detach().double().numpy()
        if not len(known):
            return np.full((self.run.frames, *known.shape[1:]), np.nan)
        return known[np.minimum(np.arange(self.run.frames), len(known) - 1)]

    def trail(self, frame: int, length: int) -> np.ndarray:
        """(K, N, 2, 2): the last steps, latest first. Each is a segment of its own, so none crosses the box."""
        first = max(0, frame - length)
        ends, center = self.run.position[0, first + 1 : frame + 1].detach().double(), self.middle[frame]
        ends = center + self.space.separation(center, ends)
        return (
            torch.stack([ends - self.run.displacement[0, first:frame].detach(), ends], 2).flip(0).numpy()
            @ self.projection
        )

    def _fixed(self, position: Tensor) -> tuple[Tensor, np.ndarray]:
        if isinstance(self.space, Open):
            points = position[self.run.present[0]].numpy() @ self.projection
            low, high = points.min(0), points.max(0)
            center, half = self.projection @ (low + high) / 2, np.full(2, 0.53 * ((high - low).max() or 1.0))
        else:
            tight = self.run.dimensions == 2 and not self.space.boundary()
            center, size = np.array(self.space.center), np.array(self.space.size)
            shadow = size[:2] if isinstance(self.space, Sphere) else size @ abs(self.projection)
            half = shadow / 2 + (0.0 if tight else 0.02 * size.max())
        return torch.from_numpy(center).expand(len(position), -1), half

    def _following(self, position: Tensor) -> tuple[Tensor, np.ndarray]:
        offset = from_center(self.run)[0].detach().double()
        center = (position - offset)[range(len(position)), self.run.present[0].byte().argmax(-1)]
        known = self.run.present[0].any(-1)
        center = center[known][(known.cumsum(0) - 1).clamp(min=0)]  # through an empty frame, the camera waits
        reach = abs(offset[self.run.present[0]].numpy() @ self.projection).max(-1)
        half = np.full(2, 1.3 * (np.quantile(reach, 0.98) or 1.0))
        if isinstance(self.space, Periodic):
            return self.space.wrap(center)[0], np.minimum(half, self.space.size @ abs(self.projection) / 2)
        return center, half


def _projection(view: tuple[float, float]) -> np.ndarray:
    """(3, 2): from space to the right and up of a picture. A `view` of (0, 0) looks along y, and (0, 90) down z."""
    if np.shape(view) != (2,) or not np.isfinite(view).all():
        raise InputError(f"the view must be two angles in degrees, such as (-30, 20), not {view!r}.")
    around, above = np.radians(view)
    right = np.cos(around), np.sin(around), 0.0
    return np.array([right, (-right[1] * np.sin(above), right[0] * np.sin(above), np.cos(above))]).T


def arrow_length(particles: int) -> float:
    """As a share of the picture's width."""
    return min(0.045, 0.6 / math.sqrt(particles))


class Coloring(NamedTuple):
    """`colors` gives a frame's (N, RGBA). The key to them is a scale with its label, or names."""

    colors: Callable[[int], np.ndarray]
    scale: ScalarMappable | None = None
    label: str = ""
    names: tuple[str, ...] = ()


def _scaled(values: np.ndarray, scale: ScalarMappable, label: str) -> Coloring:
    return Coloring(lambda t: np.where(np.isnan(values[t, :, None]), GREY, scale.to_rgba(values[t])), scale, label)


def _by_heading(scene: Scene) -> Coloring:
    return _scaled(
        np.arctan2(scene.direction[..., 1], scene.direction[..., 0]),
        HEADINGS,
        "heading" + ", as seen" * (scene.run.dimensions == 3),
    )


def _by_spin(scene: Scene) -> Coloring:
    rate = scene.every_frame(scene.run.turning)
    rate = rate @ np.cross(*scene.projection.T) if scene.run.dimensions == 3 else rate  # about the line of sight
    most = np.quantile(np.abs(rate[~np.isnan(rate)]), 0.9) if np.isfinite(rate).any() else 0.0
    return _scaled(rate, ScalarMappable(Normalize(-(most or 1), most or 1), "coolwarm"), "turning rate, anticlockwise")


def _by_cluster(scene: Scene) -> Coloring:
    labels = cluster_labels(scene.run)[0].numpy()

    def colors(frame: int) -> np.ndarray:
        """By rank, so that the largest keeps its colour and shares it with no other."""
        _, cluster, sizes = np.unique(labels[frame], return_inverse=True, return_counts=True)
        sizes[0] *= labels[frame].min() >= 0
        rank = np.argsort(np.argsort(-sizes, kind="stable"))[cluster]
        shade = np.where(rank, 1 + (rank - 1) % (len(PALETTE) - 1), 0)
        return np.where(sizes[cluster, None] > 1, PALETTE[shade], GREY)

    return Coloring(colors, names=("largest cluster",))


def _by_species(scene: Scene) -> Coloring:
    if not scene.run.species:
        raise InputError("this run has no species. Colour it by heading, spin or cluster.")
    colors = PALETTE[scene.run.species_index().numpy() % len(PALETTE)]
    return Coloring(lambda _: colors, names=tuple(scene.run.species))


def _by_variable(name: str, scene: Scene) -> Coloring:
    values = scene.every_frame(scene.run.variables[name])
    values, label = (np.linalg.norm(values, axis=-1), f"length of {name}") if values.ndim == 3 else (values, name)
    return _scaled(values, ScalarMappable(Normalize(values.min(), values.max()), "spring"), label)


def coloring_of(scene: Scene, name: str) -> Coloring:
    """By one of the `COLORINGS`, or by a variable of the run's model, which wins if it has the same name."""
    if name in scene.run.variables:
        return _by_variable(name, scene)
    choose("colouring", name, dict.fromkeys([*COLORINGS, *scene.run.variables]))
    return COLORINGS[name](scene)


COLORINGS = {
    "heading": _by_heading,
    "spin": _by_spin,
    "cluster": _by_cluster,
    "species": _by_species,
}
