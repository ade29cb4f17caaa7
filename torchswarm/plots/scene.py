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

from torchswarm.errors import InputError
from torchswarm.observables import cluster_labels, from_center
from torchswarm.space import Open, Periodic
from torchswarm.trajectory import Trajectory

BACKGROUND, GREY = "#14181f", (0.6, 0.6, 0.6, 1.0)
HEADINGS = ScalarMappable(Normalize(-math.pi, math.pi), "hsv")
PALETTE = np.delete(colormaps["tab10"](range(10)), 7, axis=0)
"""Without its grey, which is for what is unknown or alone."""


class Scene:
    """The first replica of a run. The view is `center` (T, 2) ± `half` (2,), and `place` (T, N, 2) lies around it."""

    def __init__(self, run: Trajectory, follow: bool = False) -> None:
        self.run, self.space = run[0].to("cpu"), run.space
        if not self.run.present.any():
            raise InputError("no particle is seen in these frames. Choose others.")
        position = self.run.position[0].detach().double()
        center, half = self._following(position) if follow else self._fixed(position)
        self.center, self.half = center.numpy(), half.numpy()
        self.place = (center[:, None] + self.space.separation(center[:, None], position)).numpy()
        self.direction = self.every_frame(self.run.direction)

    def every_frame(self, values: Tensor) -> np.ndarray:
        """Of the first replica. A recording's last frames have no step after them, and borrow the one before."""
        known = values[0].detach().double().numpy()
        if not len(known):
            return np.full((self.run.frames, *known.shape[1:]), np.nan)
        return known[np.minimum(np.arange(self.run.frames), len(known) - 1)]

    def trail(self, frame: int, length: int) -> np.ndarray:
        """(K, N, 2, 2): the last steps, latest first. Each is a segment of its own, so none crosses the box."""
        first = max(0, frame - length)
        ends, center = self.run.position[0, first + 1 : frame + 1].detach().double(), torch.tensor(self.center[frame])
        ends = center + self.space.separation(center, ends)
        return torch.stack([ends - self.run.displacement[0, first:frame].detach(), ends], 2).flip(0).numpy()

    def _fixed(self, position: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(self.space, Open):
            low, high = position[self.run.present[0]].aminmax(dim=0)
            center, half = (low + high) / 2, 0.53 * ((high - low).max() or position.new_ones(())).expand(2)
        else:
            margin = 0.0 if isinstance(self.space, Periodic) else 0.02 * max(self.space.size)
            center, half = position.new_tensor(self.space.center), position.new_tensor(self.space.size) / 2 + margin
        return center.expand(len(position), 2), half

    def _following(self, position: Tensor) -> tuple[Tensor, Tensor]:
        offset = from_center(self.run)[0].detach().double()
        center = (position - offset)[range(len(position)), self.run.present[0].byte().argmax(-1)]
        known = self.run.present[0].any(-1)
        center = center[known][(known.cumsum(0) - 1).clamp(min=0)]  # through an empty frame, the camera waits
        half = 1.3 * position.new_full((2,), np.quantile(offset[self.run.present[0]].abs().amax(-1), 0.98) or 1.0)
        if isinstance(self.space, Periodic):
            return self.space.wrap(center)[0], half.minimum(position.new_tensor(self.space.size) / 2)
        return center, half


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
    return _scaled(np.arctan2(scene.direction[..., 1], scene.direction[..., 0]), HEADINGS, "heading")


def _by_spin(scene: Scene) -> Coloring:
    rate = scene.every_frame(scene.run.turning)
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


COLORINGS = {"heading": _by_heading, "spin": _by_spin, "cluster": _by_cluster, "species": _by_species}
