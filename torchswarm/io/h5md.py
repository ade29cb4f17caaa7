"""H5MD, the layout of HDF5 that molecular simulators share (de Buyl, Colberg and Höfling 2014)."""

from __future__ import annotations

import re

import numpy as np

from torchswarm.errors import InputError, choose, listing
from torchswarm.io.arrays import Variables, texts_of
from torchswarm.io.limits import check_cells
from torchswarm.io.options import ReadOptions
from torchswarm.io.snapshots import Snapshot, tracks_of
from torchswarm.io.tracks import Tracks


def h5md_groups(variables: Variables) -> list[str]:
    """The groups of particles that have positions in time."""
    return [match[1] for name in variables if (match := re.fullmatch(r"particles/([^/]+)/position/value", name))]


def read_h5md(label: object, variables: Variables, options: ReadOptions) -> Tracks:
    groups = h5md_groups(variables)
    if len(groups) > 1 and options.variable is None:
        raise InputError(f"{label} has the groups of particles {listing(groups)}. Choose one with --variable.")
    prefix = choose("group", options.variable or groups[0], {name: f"particles/{name}/" for name in groups})
    group = {name.removeprefix(prefix): one for name, one in variables.items() if name.startswith(prefix)}
    position = group["position/value"]
    frames, count, dimensions = position.shape
    check_cells(label, frames, max(count, 100), position.size)
    steps, times = (_clock(group, f"position/{name}", frames) for name in ("step", "time"))

    def each_frame(name: str, axes: int) -> np.ndarray | None:
        """An element that is fixed, or that was stored whenever the positions were."""
        if name in group and group[name].ndim in (axes, axes + (name == "box/edges")):
            return np.broadcast_to(group[name], (frames, *group[name].shape))
        return values if len(values := group.get(f"{name}/value", ())) == frames else None

    periodic = [word == "periodic" for word in texts_of(group.get("box@boundary"))[:dimensions]] or [False] * dimensions
    edges, images, ids = each_frame("box/edges", 1), each_frame("image", 2), each_frame("id", 1)
    if any(periodic) and edges is None:
        raise InputError(
            f"{label} has a periodic box, and not its size for every frame. Store box/edges with the positions."
        )
    if edges is not None and edges.ndim == 3:
        if (edges * (1 - np.eye(edges.shape[1]))).any():
            raise InputError(f"{label} has a tilted box. Convert it to a table of unwrapped positions.")
        edges = edges.diagonal(0, 1, 2)
    snapshots = []
    for t in range(frames):
        own = np.arange(count) if ids is None else ids[t]
        there = own >= 0  # the rest is filling
        values = dict(zip("xyz"[:dimensions], position[t, there].T, strict=True))
        box, image = np.ones(dimensions) if edges is None else edges[t], None if images is None else images[t, there]
        step, time = t if steps is None else int(steps[t]), None if times is None else float(times[t])
        snapshots.append(
            Snapshot(step, own[there], values, box, periodic, time=time, image=image, corner=[0] * dimensions)
        )
    tracks = tracks_of(label, "H5MD", snapshots, options)
    tracks.columns = {
        "frame": f"{prefix}position/{'time' if tracks.fps else 'step'}",
        "x and y": f"{prefix}position/value",
    }
    tracks.length_unit = next(iter(texts_of(group.get("position/value@unit"))), None)
    return tracks


def _clock(group: Variables, name: str, frames: int) -> np.ndarray | None:
    """A single number is the interval between frames."""
    if name not in group:
        return None
    return group[name] * np.arange(frames) if np.ndim(group[name]) == 0 else group[name]
