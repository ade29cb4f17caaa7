"""The frames of a run, as GSD files in HOOMD's schema, which OVITO and freud open.

The schema holds float32 positions in a box about the origin. They are wrapped into that box with their own images,
so unwrapped positions are the same as ours. Our own fields are kept exactly in the `log/` chunks.
"""

from __future__ import annotations

import json
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import gsd.fl
import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError, parsing
from torchswarm.trajectory import PER_FRAME, Trajectory

LOG = "log/particles/torchswarm/"
VARIABLES = "variables/"
HEADER_BYTES = 256
ABOUT = "torchswarm/about"
"""JSON in the first frame: the space, the clock, the unit and the names."""


def write_gsd(path: Path, run: Trajectory, steps: Sequence[int], append: bool = False) -> None:
    """One replica. `steps` holds the step number of each frame. A missing position is NaN."""
    chunks = _chunks(run.to("cpu"), steps)
    append = append and path.exists() and path.stat().st_size > 0
    path.touch()  # with the permissions of the user's umask, where gsd would give it its own
    with gsd.fl.open(path, "a" if append else "w", "torchswarm", "hoomd", [1, 4]) as file:
        if run.frames and not file.nframes:  # later frames inherit these
            file.write_chunk("configuration/dimensions", np.array([run.dimensions], np.uint8))
            file.write_chunk("particles/N", np.array([run.particles], np.uint32))
            if run.species:
                names = np.array([name.encode() + b"\0\0" for name in run.species])
                file.write_chunk("particles/types", names.view(np.int8).reshape(len(names), -1))
                file.write_chunk("particles/typeid", run.species_index().numpy().astype(np.uint32))
            file.write_chunk(ABOUT, np.frombuffer(json.dumps(_about(run)).encode(), np.uint8))
        for t in range(run.frames):
            for name, values in chunks.items():
                file.write_chunk(name, values[t])
            file.end_frame()


def roll_back(path: Path, header: bytes, size: int, frames: int) -> None:
    """Put a file back to when it had this header and size, and so many frames. It needs no free space.

    The gsd package cannot drop frames. By its specification, a file changes only at its end, in its header, and in
    the index, whose entries of 32 bytes begin with their frame and are in that order.
    """
    location, allocated = struct.unpack_from("<QQ", header, 8)
    with path.open("r+b") as file:
        file.write(header)
        file.seek(location)
        index = np.frombuffer(file.read(32 * allocated), "<u8").reshape(-1, 4)
        kept = np.append((index[:, 0] >= frames) | (index[:, 2] == 0), True).argmax()  # an unused entry has no location
        file.seek(location + 32 * int(kept))
        file.write(bytes(32 * int(np.flatnonzero(index[kept:].any(1)).max(initial=-1) + 1)))
        file.truncate(size)


def read_fields(path: Path, frames: range, variables: Iterable[str] = ()) -> dict[str, Tensor]:
    """The per-frame fields (T, N, …) of a run's replica."""
    with parsing(path, "GSD with frames"), gsd.fl.open(path, "r") as file:
        if frames[-1] >= file.nframes:
            raise InputError(f"{path} has only {file.nframes} of the run's frames. Copy it again.")
        names = [*PER_FRAME, *(VARIABLES + name for name in variables)]
        fields = {name: np.stack([file.read_chunk(t, LOG + name) for t in frames]) for name in names}
    return {name: torch.from_numpy(one) for name, one in fields.items()}


def _chunks(run: Trajectory, steps: Sequence[int]) -> dict[str, np.ndarray]:
    """Each with the frames as its first axis. No frame depends on another, so a run can be written in pieces."""
    whole, direction = run.unwrapped()[0].detach().numpy(), run.direction[0].detach().numpy()
    periodic = np.isfinite(run.space.period)
    farthest = np.nanmax(abs(whole[..., ~periodic]), (1, 2), initial=0.5)
    # Along an axis that is not periodic, the box holds all, and seldom changes.
    size = np.where(periodic, run.space.period, 2 ** np.ceil(np.log2(2.001 * farthest))[:, None])
    image = np.nan_to_num(np.floor(whole / size[:, None] + 0.5), copy=False) * periodic
    whole = whole - image * size[:, None]
    inside = np.minimum(whole.astype(np.float32), np.nextafter((size / 2).astype(np.float32), 0)[:, None])

    if len(direction):
        direction = direction[np.arange(run.frames).clip(max=len(direction) - 1)]
    turn = _quaternions(direction if len(direction) else np.zeros_like(whole))
    own = {name: getattr(run, name) for name in (*PER_FRAME, "track")}
    own |= {VARIABLES + name: values for name, values in run.variables.items()}
    standard: dict[str, np.ndarray] = {
        "configuration/step": np.array(steps, np.uint64)[:, None],
        "configuration/box": np.pad(size, ((0, 0), (0, 6 - run.dimensions))).astype(np.float32),
        "particles/position": _in_3d(inside, np.float32),
        "particles/image": _in_3d(image, np.int32),
        "particles/orientation": turn,
    }
    return standard | {LOG + name: one[0].detach().contiguous().numpy() for name, one in own.items() if one is not None}


def _quaternions(direction: np.ndarray) -> np.ndarray:
    """The turns that take the x axis to each direction: first up by its pitch, and then round z by its yaw."""
    x, y, z = np.moveaxis(_in_3d(np.nan_to_num(direction), np.float32), -1, 0)
    yaw = np.arctan2(y, x) / 2
    if direction.shape[-1] == 2:
        return np.stack([np.cos(yaw), z, z, np.sin(yaw)], -1)
    pitch = np.arctan2(z, np.hypot(x, y)) / 2
    level, tilted = np.cos(pitch), np.sin(pitch)
    return np.stack([np.cos(yaw) * level, np.sin(yaw) * tilted, -np.cos(yaw) * tilted, np.sin(yaw) * level], -1)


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
    result: np.ndarray = np.zeros((*vectors.shape[:-1], 3), dtype)
    result[..., : vectors.shape[-1]] = vectors
    return result
