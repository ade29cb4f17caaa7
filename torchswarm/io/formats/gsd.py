"""GSD files in HOOMD's schema, from any program. Those that we wrote also hold our exact values."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import gsd.fl
import numpy as np

from torchswarm.errors import InputError
from torchswarm.io.formats.base import file_format
from torchswarm.io.limits import check_cells
from torchswarm.io.options import ReadOptions
from torchswarm.io.snapshots import Snapshot, tracks_of
from torchswarm.io.text import first_bytes
from torchswarm.io.tracks import DIRECTION, Tracks
from torchswarm.space import space_of
from torchswarm.store.frames import ABOUT, LOG

MAGIC = bytes.fromhex("df65df65df65df65")
IDENTITY = (1, 0, 0, 0)


@file_format("GSD", lambda path: first_bytes(path, len(MAGIC)) == MAGIC, [".gsd"])
def read_gsd(path: Path, options: ReadOptions) -> Tracks:
    """A chunk that a frame lacks has its value from the first frame."""
    with gsd.fl.open(path, "r") as file:

        def chunk(t: int, name: str, default: Any = None) -> Any:
            frames = [k for k in (t, 0) if file.nframes and file.chunk_exists(k, name)]
            try:
                return file.read_chunk(frames[0], name) if frames else default
            except MemoryError:  # the library takes a chunk's size from the index on trust
                raise ValueError(f"the chunk {name} claims an impossible size") from None

        if file.schema != "hoomd" or (first := chunk(0, "particles/position")) is None:
            raise InputError(f"{path} has no positions in HOOMD's schema. Check how it was written.")
        check_cells(path, file.nframes, len(first), path.stat().st_size // 12)
        about = json.loads(chunk(0, ABOUT, np.frombuffer(b"{}", np.uint8)).tobytes())
        steps = [int(chunk(t, "configuration/step", [0])[0]) for t in range(file.nframes)]
        steps = steps if len(set(steps)) > 1 else list(range(len(steps)))
        # A frame without an orientation has the first one's, or else the identity.
        stored = (chunk(t, "particles/orientation") for t in range(file.nframes))
        turning = any(one is not None and (one != IDENTITY).any() for one in stored)
        snapshots = [
            _snapshot(path, step, lambda *wanted, t=t: chunk(t, *wanted), about, turning)
            for t, step in enumerate(steps)
        ]
    tracks = tracks_of(path, "GSD", snapshots, options)
    tracks.columns = {"frame": "configuration/step", "x and y": "particles/position"}
    if tracks.values.keys() & {"heading", *DIRECTION}:
        tracks.columns["heading"] = "particles/orientation"
    if about:
        space, tracks.notes = space_of(about["space"]), []
        tracks.space = None if options.project and space.dimensions == 3 else space
        tracks.unwrapped = True
        tracks.time_unit, tracks.length_unit = about["time_unit"], about["length_unit"]
        tracks.fps = None if tracks.time_unit == "frame" else about["rate"]
        tracks.values["frame"] = (
            np.repeat(steps, len(first)).astype(float) if about["numbered"] else tracks.values["frame"]
        )
        tracks.names = [about["names"][int(name)] if about["names"] else name for name in tracks.names]
    return tracks


def _snapshot(path: Path, step: int, chunk: Any, about: dict[str, Any], turning: bool) -> Snapshot:
    box, position = chunk("configuration/box", np.array([1, 1, 1, 0, 0, 0])).astype(float), chunk("particles/position")
    if box[3:].any():
        raise InputError(f"{path} has a tilted box. Convert it to a table of unwrapped positions.")
    image, turn = chunk("particles/image"), chunk("particles/orientation")
    if about:
        exact, own_image = chunk(LOG + "position"), chunk(LOG + "image")
        size, axes = np.nan_to_num(space_of(about["space"]).period, posinf=0), slice(exact.shape[1])
        crossed = np.rint((position[:, axes] + image[:, axes] * size - exact) / np.maximum(size, 1e-300))
        position, heading = exact + size * (crossed if own_image is None else own_image), chunk(LOG + "heading")
        heading = heading.astype(float).T if heading is not None else None
        if heading is not None and heading.ndim == 1:
            heading = np.cos(heading), np.sin(heading), 0 * heading
    else:
        turn = np.tile(IDENTITY, (len(position), 1)) if turn is None else turn
        heading = _direction(*turn.astype(float).T) if turning and len(turn) == len(position) else None
    values = dict(zip("xyz", position.T, strict=False))
    values |= {} if heading is None else dict(zip(DIRECTION, heading, strict=True))
    ids = chunk(LOG + "track", np.arange(len(position))).clip(0)
    image = None if image is None or len(image) != len(position) else image
    return Snapshot(step, ids, values, box[:3], [not about] * 3, image=image, corner=(-box[:3] / 2).tolist())


def _direction(w: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where a quaternion turns the x axis."""
    return w * w + x * x - y * y - z * z, 2 * (w * z + x * y), 2 * (x * z - w * y)
