"""From the rows of any reader to a `Trajectory`: the same checks and options for every format."""

from __future__ import annotations

import heapq
import math
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

from torchswarm.errors import InputError
from torchswarm.io import cleaning, sense
from torchswarm.io.clock import distinct_of, frames_and_rate
from torchswarm.io.dimensions import mark_missing, settle_dimensions
from torchswarm.io.geography import to_plane
from torchswarm.io.limits import check_cells
from torchswarm.io.lineage import part_branches
from torchswarm.io.options import ReadOptions
from torchswarm.io.phases import note_on_phases
from torchswarm.io.tracks import DIRECTION, Tracks
from torchswarm.space import Open, Periodic, Space, space_of
from torchswarm.trajectory import Source, Trajectory

ROOMY = 2_000_000
"""Beyond this many frames × individuals, tracks that do not meet in time share columns if that saves 75%."""


def assemble(label: object, tracks: Tracks, fps: float | None, space: Space | None, options: ReadOptions) -> Trajectory:
    """`label` names the recording in messages."""
    notes, scale = tracks.notes, options.scale or 1.0
    if not len(tracks.individual):
        raise InputError(f"{label} holds no positions. Check the file.")
    if tracks.needs_fps and not fps:
        raise InputError(tracks.needs_fps)
    trust_frames = fps is not None or "frame" in options.columns
    mark_missing(label, tracks, options)
    frames, own_fps = frames_and_rate(label, tracks, options.time_step, trust_frames)
    tracks.values["frame"] = frames
    sense.check_rows(label, tracks)
    if fps and own_fps and not math.isclose(fps, own_fps, rel_tol=1e-4):
        notes.append(f"The file says {own_fps:.6g} fps. Your {fps:g} is used.")
    _select(label, tracks, options)
    _in_lengths(label, tracks)
    axes = settle_dimensions(tracks)
    if len(axes) == 3 and "x and y" in tracks.columns:
        tracks.columns = {role.replace("x and y", "x, y and z"): name for role, name in tracks.columns.items()}
    if tracks.divides and options.duplicates is None:
        part_branches(label, tracks)
    first, step, columns, track = _dense(label, tracks, options, axes)
    frame_time = 1 / (fps or own_fps or 1.0)

    path = columns.pop("position")
    if tracks.maybe_space and (np.abs(np.diff(path, axis=0)) > np.array(tracks.maybe_space.size) / 2).any():
        tracks.space = tracks.maybe_space
        notes.append("Some individuals cross the edge of the world, so it is taken to be periodic.")
    if isinstance(tracks.space, Periodic) and not all(1e-30 < side < 1e30 for side in tracks.space.size):
        raise InputError(
            f"{label} has a periodic box of the size {tracks.space.size}, which cannot be. Check the file."
        )
    own_space = tracks.space and space_of(tracks.space.describe(), scale)
    if scale != 1:
        path *= scale
    space = space or own_space or Open()
    if type(space) is Periodic and space.dimensions < len(axes) and len(set(space.size)) == 1:
        space = Periodic(space.size[0], 3, space.obstacles)  # as from --box L
    space = space.holding(len(axes))
    if isinstance(space, Periodic) and not tracks.unwrapped:
        path = Trajectory(torch.from_numpy(path)[None], space).unwrapped()[0].numpy()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of individuals that are not seen
        may_jump = options.mask_jumps or options.max_speed is not None
        sense.check_paths(label, tracks, path, track is not None, may_jump)
    path, jumps = _clean(path, step * frame_time, options, notes, isinstance(space, Periodic))
    notes += note_on_phases(path, first, step)

    unit = options.unit or (
        tracks.length_unit if scale == 1 else tracks.length_unit and f"{1 / scale:g} {tracks.length_unit}"
    )
    clock = "second" if fps else tracks.time_unit if own_fps else "frame"
    source = Source(
        tracks.format, tuple(tracks.names), fps or own_fps, clock, unit, jumps, tuple(notes), tracks.columns
    )
    heading = columns.get("heading")
    if heading is not None:
        heading[np.isnan(path[..., 0])] = np.nan
    position, heading_of, track_of = (
        None if one is None else torch.from_numpy(one)[None] for one in (path, heading, track)
    )
    assert position is not None
    recording = Trajectory(
        position, Open(), step * frame_time, first * frame_time, heading=heading_of, track=track_of, source=source
    )
    return recording.placed_in(space, unwrapped=True)


def _select(label: object, tracks: Tracks, options: ReadOptions) -> None:
    if options.individuals is not None:
        tracks.choose(options.individuals)
    if options.frames is not None and len(frame := tracks.values["frame"]):
        start, stop, step = options.frame_range()
        start, stop = frame.min() if start is None else start, frame.max() + 1 if stop is None else stop
        tracks.keep((frame >= start) & (frame < stop) & ((frame - start) % (step or 1) == 0))
        if not len(tracks.individual):
            raise InputError(
                f"{label} has the frames {frame.min()} to {frame.max()}, and none in --frames {options.frames}."
            )
        if options.individuals is None:
            tracks.choose([tracks.names[k] for k in np.unique(tracks.individual)])


def _in_lengths(label: object, tracks: Tracks) -> None:
    """Refuse what is empty, and turn degrees into metres."""
    values = tracks.values
    if np.isnan(values["x"]).all():
        raise InputError(f"{label} holds no positions: every value is missing. Check the file and the options.")
    if tracks.geographic:
        values["x"], values["y"], note = to_plane(label, values["x"], values["y"])
        tracks.length_unit = "m"
        tracks.notes.append(note)


def _dense(
    label: object, tracks: Tracks, options: ReadOptions, axes: str
) -> tuple[int, int, dict[str, np.ndarray], np.ndarray | None]:
    """The first frame's number, the step between frames, arrays (frame, column), and the columns' tracks."""
    distinct, rows = distinct_of(tracks.values["frame"]), len(tracks.individual)
    first = int(distinct.min())
    step = max(1, int(np.gcd.reduce(distinct - first)))
    frames, count = (int(distinct.max()) - first) // step + 1, len(tracks.names)
    column, starts, known = tracks.individual, None, ~np.isnan(tracks.values["x"])
    cell = tracks.values.pop("frame")
    cell -= first
    if step > 1:
        cell //= step
    if frames * count > ROOMY and 4 * np.count_nonzero(known) < frames * count:
        tracks.keep(known)
        cell, column = cell[known], tracks.individual
        slots, begins = _shared_columns(cell, tracks.individual, count, 1 + (options.fill_gaps or 0))
        if 4 * (slots.max() + 1) < count:
            tracks.notes.append(
                f"The {count:,} tracks share {slots.max() + 1:,} columns, each after another has ended."
            )
            column, count, starts = slots[tracks.individual], int(slots.max()) + 1, (begins, slots)
    check_cells(label, frames, count, rows)
    cell *= count
    cell += column
    taken = np.zeros(frames * count, bool)
    taken[cell] = True
    if np.count_nonzero(taken) < len(cell):
        cell = _without_repeats(label, tracks, cell, lambda at: first + step * (at // count), options.duplicates)
    position = np.empty((frames * count, len(axes)))
    position[~taken if len(cell) == rows else slice(None)] = np.nan
    for part in (slice(row, row + 2**15) for row in range(0, len(cell), 2**15)):  # all axes while it is in the cache
        for k, axis in enumerate(axes):
            position[:, k][cell[part]] = tracks.values[axis][part]
    columns: dict[str, np.ndarray] = {"position": position.reshape(frames, count, len(axes))}
    names = ("heading",) if len(axes) == 2 else DIRECTION
    if names[0] in tracks.values:
        heading = np.full((frames * count, len(names)), np.nan)
        heading[cell] = np.column_stack([tracks.values[name] for name in names])
        columns["heading"] = heading.reshape(frames, count) if len(axes) == 2 else heading.reshape(frames, count, 3)
    elif "heading" in tracks.values:
        raise InputError(f"{label} is 3D, and a heading is an angle in the plane. Leave it out, or give --project xy.")
    return first, step, columns, None if starts is None else _occupants(frames, count, *starts)


def _shared_columns(frame: np.ndarray, individual: np.ndarray, count: int, gap: int) -> tuple[np.ndarray, np.ndarray]:
    """A column for each track, with `gap` empty frames before the next takes it over, and each track's first frame."""
    begins, ends = np.full(count, np.iinfo(np.int64).max), np.full(count, -1)
    np.minimum.at(begins, individual, frame)
    np.maximum.at(ends, individual, frame)
    slots, taken = np.zeros(count, np.int64), []  # type: ignore[var-annotated]
    for k in np.argsort(begins, kind="stable")[: np.count_nonzero(ends >= 0)].tolist():
        slot = heapq.heappop(taken)[1] if taken and taken[0][0] + gap < begins[k] else len(taken)
        heapq.heappush(taken, (int(ends[k]), slot))
        slots[k] = slot
    return slots, begins


def _occupants(frames: int, count: int, begins: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """(frame, column): the track that last began in each column, or −1 before the first."""
    seen = np.flatnonzero(begins < frames)
    order = seen[np.argsort(begins[seen], kind="stable")]
    rank = np.zeros((frames, count), np.int32)
    rank[begins[order], slots[order]] = 1 + np.arange(len(order))
    return np.r_[-1, order].astype(np.int32)[np.maximum.accumulate(rank)]


def _without_repeats(
    label: object, tracks: Tracks, cell: np.ndarray, frame_of: Callable[[int], int], rule: str | None
) -> np.ndarray:
    known = ~np.isnan(tracks.values["x"])
    tracks.keep(known)
    cell = cell[known]
    if not (extra := len(cell) - len(pd.unique(cell))):
        return cell
    values, axes = tracks.values, [axis for axis in "xyz" if axis in tracks.values]
    groups = pd.DataFrame({axis: values[axis] for axis in axes}).groupby(cell)
    if rule is None and (differs := (groups.transform("first") != groups.obj).any(axis=1)).any():
        row = int(differs.to_numpy().argmax())
        raise InputError(
            f"{label} has two positions for {tracks.names[tracks.individual[row]]!r} in frame {frame_of(cell[row])}. "
            "If another column tells them apart, name it with --columns id=NAME. Else choose with --duplicates first, "
            "last or mean."
        )
    if rule == "mean":
        values |= zip(axes, groups.transform("mean").to_numpy().T, strict=True)
    kept = ~pd.Index(cell).duplicated("last" if rule == "last" else "first")
    tracks.keep(kept)
    tracks.notes.append(f"{extra:,} row(s) repeat an individual and frame. The {rule or 'first'} was taken.")
    return cell[kept]


def _clean(
    path: np.ndarray, interval: float, options: ReadOptions, notes: list[str], boxed: bool
) -> tuple[np.ndarray, int]:
    jumps, longest = cleaning.find_jumps(path, options.max_speed and options.max_speed * interval)
    if count := int(np.count_nonzero(jumps)):
        advice = "They were masked." if options.mask_jumps else "Mask them with --mask-jumps, or set --max-speed."
        advice += "" if boxed else " If they cross a periodic box, give --box."
        notes.append(f"{count:,} step(s) are impossible jumps, at a speed above {longest / interval:.4g}. {advice}")
        if options.mask_jumps:
            masked = cleaning.at_jumps(jumps)
            path[masked] = np.nan
    if options.fill_gaps:
        notes.append(f"{cleaning.fill_gaps(path, options.fill_gaps):,} missing position(s) were filled in.")
        if count and options.mask_jumps:  # a line across a lasting jump is a jump again
            path[cleaning.at_jumps(cleaning.find_jumps(path, longest)[0]) & masked] = np.nan
    return cleaning.smoothed(path, options.smooth) if options.smooth else path, count
