"""GSD files in HOOMD's schema, which OVITO and freud open.

The schema holds float32 positions in a box about the origin. They are wrapped into that box with their own images,
so unwrapped positions are the same as ours. Our own fields are kept exactly in the `log/` chunks.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gsd.fl
import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.io.limits import check_cells, parsing
from torchswarm.io.snapshots import Snapshot, tracks_of
from torchswarm.io.tracks import Tracks
from torchswarm.space import SPACES, Periodic
from torchswarm.trajectory import PER_FRAME, Trajectory

LOG = "log/particles/torchswarm/"
ABOUT = "torchswarm/about"
"""JSON in the first frame: the space, the clock, the unit and the names."""


def write_gsd(path: Path, run: Trajectory, steps: Sequence[int]) -> None:
    """One replica. `steps` holds the step number of each frame. A missing position is NaN."""
    fields = {name: getattr(run, name) for name in (*PER_FRAME, "track")}
    own = {name: field[0].detach().cpu().numpy() for name, field in fields.items() if field is not None}
    whole, periodic = run.unwrapped()[0].detach().cpu().numpy(), isinstance(run.space, Periodic)
    size = np.array(run.space.size if periodic else [2 * np.nanmax(abs(whole), initial=0) + 1] * 2)
    direction = run.direction[0].detach().cpu().numpy()
    with gsd.fl.open(path, "w", "torchswarm", "hoomd", [1, 4]) as file:
        for t in range(run.frames):
            if t == 0:  # later frames inherit these
                file.write_chunk("configuration/dimensions", np.array([2], np.uint8))
                file.write_chunk("configuration/box", np.array([*size, 0, 0, 0, 0], np.float32))
                file.write_chunk("particles/N", np.array([run.particles], np.uint32))
                file.write_chunk(ABOUT, np.frombuffer(json.dumps(_about(run)).encode(), np.uint8))
            file.write_chunk("configuration/step", np.array([steps[t]], np.uint64))
            image = np.nan_to_num(np.floor(whole[t] / size + 0.5))
            inside = np.minimum((whole[t] - image * size).astype(np.float32), np.nextafter(np.float32(size / 2), 0))
            file.write_chunk("particles/position", _in_3d(inside, np.float32))
            file.write_chunk("particles/image", _in_3d(image, np.int32))
            x, y = np.nan_to_num(direction[min(t, len(direction) - 1)] if len(direction) else 0 * whole[t]).T
            half, zero = np.arctan2(y, x) / 2, np.zeros(run.particles)
            file.write_chunk(
                "particles/orientation", np.column_stack([np.cos(half), zero, zero, np.sin(half)]).astype(np.float32)
            )
            for name, values in own.items():
                file.write_chunk(LOG + name, np.ascontiguousarray(values[t]))
            file.end_frame()


def read_fields(path: Path) -> dict[str, Tensor]:
    """The per-frame fields (T, N, …) of a run's replica."""
    with parsing(path, "GSD with frames"), gsd.fl.open(path, "r") as file:
        chunks = {name: LOG + name if file.chunk_exists(0, LOG + name) else f"particles/{name}" for name in PER_FRAME}
        fields = {
            name: np.stack([file.read_chunk(t, chunk) for t in range(file.nframes)]) for name, chunk in chunks.items()
        }
    return {name: torch.from_numpy(one[..., :2] if name == "image" else one) for name, one in fields.items()}


def read_gsd(path: Path) -> Tracks:
    """Anyone's file. A chunk that a frame lacks has its value from the first frame."""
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
        snapshots = [
            _snapshot(path, step, lambda *wanted, t=t: chunk(t, *wanted), about) for t, step in enumerate(steps)
        ]
    tracks = tracks_of(path, "GSD", snapshots)
    if about:
        tracks.space, tracks.notes = SPACES[about["space"].pop("kind")](**about["space"]), []
        tracks.time_unit, tracks.length_unit = about["time_unit"], about["length_unit"]
        tracks.fps = None if tracks.time_unit == "frame" else about["rate"]
        tracks.values["frame"] = (
            np.repeat(steps, len(first)).astype(float) if about["numbered"] else tracks.values["frame"]
        )
        tracks.names = [about["names"][int(name)] if about["names"] else name for name in tracks.names]
    return tracks


def _snapshot(path: Path, step: int, chunk: Any, about: dict[str, Any]) -> Snapshot:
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
        position = position + (0 if image is None or len(image) != len(position) else image * box[:3])
        heading = None if turn is None or len(turn) != len(position) else _heading(*turn.astype(float).T)
    values = dict(zip("xyz", position.T, strict=False)) | ({} if heading is None else {"heading": heading})
    ids = chunk(LOG + "track", np.arange(len(position))).clip(0)
    return Snapshot(step, ids, values, box[:2], [not about] * 2, image is not None)


def _heading(w: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Where a quaternion turns the x axis."""
    return np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


def _about(run: Trajectory) -> dict[str, Any]:
    source = run.source
    recorded = source is not None and source.format != "torchswarm run"
    return {
        "space": run.space.describe(),
        "time_unit": source.time_unit if source else "model",
        "length_unit": source and source.length_unit,
        "numbered": recorded,
        "rate": source.fps if source and recorded else 1 / run.interval,
        "names": source.names if source and recorded else None,
    }


def _in_3d(vectors: np.ndarray, dtype: type) -> np.ndarray:
    return np.column_stack([vectors, np.zeros(len(vectors))]).astype(dtype)
