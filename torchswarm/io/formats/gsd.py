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
from torchswarm.io.tracks import Tracks
from torchswarm.space import SPACES
from torchswarm.store.frames import ABOUT, LOG

MAGIC = bytes.fromhex("df65df65df65df65")
IDENTITY = (1, 0, 0, 0)


@file_format("GSD", lambda path: first_bytes(path, len(MAGIC)) == MAGIC, [".gsd"])
def read_gsd(path: Path, options: ReadOptions) -> Tracks:
    """A chunk that a frame lacks has its value from the first frame."""
    with gsd.fl.open(path, "r") as file:

        def chunk(t: int, name: str, default: Any = None) -> Any:
            return next(
                (file.read_chunk(k, name) for k in (t, 0) if file.nframes and file.chunk_exists(k, name)), default
            )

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
    tracks = tracks_of(path, "GSD", snapshots)
    tracks.columns = {"frame": "configuration/step", "x and y": "particles/position"}
    if "heading" in tracks.values:
        tracks.columns["heading"] = "particles/orientation"
    if about:
        tracks.space, tracks.notes = SPACES[about["space"].pop("kind")](**about["space"]), []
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
        size = np.array(about["space"]["size"]) if about["space"]["kind"] == "periodic" else np.zeros(2)
        position = exact + size * (
            np.rint((position[:, :2] + image[:, :2] * size - exact) / np.maximum(size, 1e-300))
            if own_image is None
            else own_image
        )
        heading = chunk(LOG + "heading")
    else:
        turn = np.tile(IDENTITY, (len(position), 1)) if turn is None else turn
        heading = _heading(*turn.astype(float).T) if turning and len(turn) == len(position) else None
    values = dict(zip("xyz", position.T, strict=False)) | ({} if heading is None else {"heading": heading})
    ids = chunk(LOG + "track", np.arange(len(position))).clip(0)
    image = None if image is None or len(image) != len(position) else image[:, :2]
    return Snapshot(step, ids, values, box[:2], [not about] * 2, image=image, corner=(-box[:2] / 2).tolist())


def _heading(w: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Where a quaternion turns the x axis."""
    return np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
