"""What the files of other simulators have in common: numbered steps, and a box in each frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchswarm.errors import InputError
from torchswarm.io.tracks import Tracks
from torchswarm.space import Periodic


class Snapshot(NamedTuple):
    step: int
    ids: np.ndarray
    values: dict[str, np.ndarray]
    box: np.ndarray
    periodic: list[bool]
    unwrapped: bool
    time: float | None = None


def tracks_of(label: object, format: str, snapshots: Sequence[Snapshot]) -> Tracks:
    """Frames are counted from 0, in the steps that are common to all snapshots."""
    if not snapshots:
        raise InputError(f"{label} has no frames. Check the file.")
    steps, sizes = np.array([one.step for one in snapshots]), [len(one.ids) for one in snapshots]
    stride = max(1, int(np.gcd.reduce(steps - steps.min())))
    ids, individual = np.unique(np.concatenate([one.ids for one in snapshots]), return_inverse=True)
    shared = [key for key in snapshots[0].values if all(key in one.values for one in snapshots)]
    values = {key: np.concatenate([one.values[key] for one in snapshots]).astype(float) for key in shared}
    values["frame"] = np.repeat((steps - steps.min()) // stride, sizes).astype(float)
    if all(one.time is not None for one in snapshots):
        values["time"] = np.repeat(np.array([one.time for one in snapshots]), sizes)
    if "heading" in values and np.isnan(values["heading"]).all():
        del values["heading"]
    tracks = Tracks(format, [str(one) for one in ids], individual, values, time_unit="model")
    tracks.unwrapped = any(one.unwrapped for one in snapshots)
    if stride > 1:
        tracks.notes.append(f"A frame is {stride:,} steps of the simulation.")

    boxes, periodic = np.array([one.box for one in snapshots]), np.array(snapshots[0].periodic)
    if (np.ptp(boxes, axis=0) > 1e-9 * boxes[0])[periodic].any():
        tracks.notes.append("The box changes its size, so distances do not go round it.")
    elif periodic.any():
        # A wall is an edge that is too far away to be crossed.
        tracks.space = Periodic(np.where(periodic, boxes[0], 3 * boxes.max()).tolist())
    return tracks
