"""What the files of other simulators have in common: numbered steps, and a box in each frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchswarm.errors import InputError
from torchswarm.io.dimensions import is_flat
from torchswarm.io.options import ReadOptions
from torchswarm.io.tracks import DIRECTION, Tracks
from torchswarm.space import Periodic


class Snapshot(NamedTuple):
    """`values` holds the coordinates as the file has them, which may be `unwrapped`, and perhaps a `DIRECTION`.

    `box` and `corner` are the size and the low corner, and `image` (N, D) counts the boxes that were crossed. These
    and `periodic` have two entries or three.
    """

    step: int
    ids: np.ndarray
    values: dict[str, np.ndarray]
    box: np.ndarray
    periodic: list[bool]
    unwrapped: bool = False
    time: float | None = None
    image: np.ndarray | None = None
    corner: Sequence[float] = (0.0, 0.0, 0.0)


def tracks_of(label: object, format: str, snapshots: Sequence[Snapshot], options: ReadOptions) -> Tracks:
    """Frames are counted from 0. They follow the snapshots' times if all have one, and else their steps."""
    if not snapshots:
        raise InputError(f"{label} has no frames. Check the file.")
    notes: list[str] = []
    snapshots, frames, rate = _evenly_spaced(label, snapshots, notes)
    sizes = [len(one.ids) for one in snapshots]
    ids, individual = np.unique(np.concatenate([one.ids for one in snapshots]), return_inverse=True)
    shared = [key for key in snapshots[0].values if all(key in one.values for one in snapshots)]
    values = {key: np.concatenate([one.values[key] for one in snapshots]).astype(float) for key in shared}
    values["frame"] = np.repeat(frames, sizes).astype(float)
    flat = "z" not in values or options.project is not None or is_flat(values["x"], values["y"], values["z"])
    if flat:
        snapshots = [_flattened(one) for one in snapshots]
    if DIRECTION[0] in values:
        _settle_headings(values, flat)
    tracks = Tracks(format, [str(one) for one in ids], individual, values, rate, "model", notes=notes)
    if any(snapshots[0].periodic) and len(individual):
        _place_in_box(tracks, snapshots, sizes)
    return tracks


def _flattened(one: Snapshot) -> Snapshot:
    image = None if one.image is None else one.image[:, :2]
    return one._replace(box=one.box[:2], periodic=one.periodic[:2], image=image, corner=one.corner[:2])


def _settle_headings(values: dict[str, np.ndarray], flat: bool) -> None:
    """As angles in the plane, or as unit vectors. A vector of zero is no heading."""
    parts = np.array([values.pop(name) for name in DIRECTION])[: 3 - flat]
    parts /= np.linalg.norm(parts, axis=0)
    if np.isfinite(parts).any():
        values |= {"heading": np.arctan2(parts[1], parts[0])} if flat else zip(DIRECTION, parts, strict=True)


def _evenly_spaced(
    label: object, snapshots: Sequence[Snapshot], notes: list[str]
) -> tuple[list[Snapshot], np.ndarray, float | None]:
    """The snapshots that lie on the grid of the commonest interval, their frames, and the frames in a unit of time."""
    times = np.array([np.nan if one.time is None else one.time for one in snapshots])
    timed = bool(np.isfinite(times).all() and np.ptp(times) > 0)
    moments = times if timed else np.array([one.step for one in snapshots], float)
    distinct = np.unique(moments)
    if len(distinct) < 2:
        return list(snapshots), np.zeros(len(snapshots)), None
    gaps = np.diff(distinct)
    kinds, counts = np.unique(np.rint(np.log(gaps) / 0.02), return_counts=True)
    usual = np.abs(np.log(gaps) - 0.02 * kinds[counts.argmax()]) < 0.03
    interval, anchor = gaps[usual].mean(), distinct[:-1][usual][0]
    if not timed and 2 * np.count_nonzero(usual) < len(gaps) + (
        len(gaps) < 3
    ):  # no interval is usual, as on a log scale
        interval = float(np.gcd.reduce(gaps.astype(np.int64)))
    # Times may be rounded, so each is counted from the last one that was kept.
    frame_of, last, count = {}, anchor - interval * np.ceil((anchor - distinct[0]) / interval), 0.0
    for moment in distinct:
        steps = (moment - last) / interval
        if abs(steps - np.rint(steps)) < (0.05 if timed else 1e-9):
            last, count = moment, count + np.rint(steps)
            frame_of[moment] = count
    kept = [k for k, moment in enumerate(moments) if moment in frame_of]
    if 2 * len(frame_of) < len(distinct) and not usual.sum() > 1:
        raise InputError(
            f"{label} has snapshots at uneven times. Write them at even intervals, or without their times."
        )
    if len(kept) < len(snapshots):
        notes.append(f"{len(snapshots) - len(kept):,} snapshot(s) lie between the usual frames, and were left out.")
    if not timed and interval > 1:
        notes.append(f"A frame is {interval:,.0f} steps of the simulation.")
    frames = np.array([frame_of[moment] for moment in moments[kept]])
    span = np.ptp(moments[kept])
    rate = 1 / float(f"{span / np.ptp(frames):.7g}") if timed and span else None
    return [snapshots[k] for k in kept], frames - frames.min(), rate


def _place_in_box(tracks: Tracks, snapshots: Sequence[Snapshot], sizes: Sequence[int]) -> None:
    """Give the tracks their periodic space, and unwrap them by their images where those can be trusted."""
    boxes, periodic = np.array([one.box for one in snapshots]), np.array(snapshots[0].periodic)
    largest, axes = boxes.max(0), "xyz"[: len(periodic)]
    tracks.space = Periodic(np.where(periodic, largest, 3 * boxes.max()).tolist())  # a wall is too far to be crossed
    box, place = np.repeat(boxes, sizes, 0), np.column_stack([tracks.values[axis] for axis in axes])
    rows = np.lexsort((tracks.values["frame"], tracks.individual))
    later, earlier = (part[np.diff(tracks.individual[rows]) == 0] for part in (rows[1:], rows[:-1]))
    changing = periodic & (np.ptp(boxes, axis=0) > 1e-6 * largest)
    if changing.any():
        corner = np.repeat(np.array([one.corner for one in snapshots]), sizes, 0)
        place = np.where(periodic, corner + (place - corner) % box, place) if snapshots[0].unwrapped else place
        place[later[(changing & (np.abs(place[later] - place[earlier]) > box[later] / 2)).any(1)]] = np.nan
        tracks.notes.append(
            f"The box changes its size by {(np.ptp(boxes, axis=0) / largest)[changing].max():.1%}. Distances across an "
            "edge that moves are taken in the largest box, and a step across such an edge is left out."
        )
    elif all(one.unwrapped for one in snapshots):
        tracks.unwrapped = True
    elif any(one.image is not None for one in snapshots):
        image = np.concatenate(
            [np.zeros((len(one.ids), len(axes))) if one.image is None else one.image for one in snapshots]
        )
        crosses = (periodic & (np.abs(place[later] - place[earlier]) > largest / 2)).any(0)
        if (crosses & (image[later] == image[earlier]).all(0)).any():
            tracks.notes.append("The image counts were not kept up, so each step takes the shortest way round the box.")
        else:
            place, tracks.unwrapped = place + image * box, True
    tracks.values |= zip(axes, place.T, strict=True)
