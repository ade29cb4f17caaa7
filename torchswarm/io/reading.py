"""`read`: a recording or a run folder as a `Trajectory`."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path

import numpy as np
import torch

from torchswarm.errors import InputError
from torchswarm.space import Open, Periodic, Space
from torchswarm.trajectory import Trajectory


def read(path: str | Path, fps: float | None = None, space: Space | None = None) -> Trajectory:
    """Read a `.npy` array of frame × individual × xy, a table of frame, id, x, y, or a run folder.

    Without `fps`, time is counted in frames. Give a periodic `space` for a recording that wraps round its edges.
    Values that are missing or infinite become NaN.
    """
    path = Path(path)
    if fps is not None and not 0 < fps < math.inf:
        raise InputError(f"fps must be positive and finite, not {fps}.")
    if path.is_dir():
        from torchswarm.io.runs import read_run

        run = read_run(path)
        if fps is not None or (space is not None and space.describe() != run.space.describe()):
            raise InputError(f"{path} is a run, which has its own time step and space. Leave out fps and box.")
        return run
    try:
        with path.open("rb") as file:
            is_array = file.read(6) == np.lib.format.MAGIC_PREFIX
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if is_array:
        position, first_frame, frame_step = _read_array(path), 0, 1
    else:
        from torchswarm.io.tables import read_table  # loads pandas

        position, first_frame, frame_step = read_table(path)

    position[~np.isfinite(position).all(-1)] = np.nan
    if np.isnan(position).all():
        raise InputError(f"{path} holds no positions: every value is missing.")
    frame_time = 1 / fps if fps else 1.0
    recording = Trajectory(torch.from_numpy(position)[None], Open(), frame_step * frame_time, first_frame * frame_time)
    return recording if space is None else in_space(recording, space)


def in_space(recording: Trajectory, space: Space) -> Trajectory:
    """A recording that was read without its space, placed in it."""
    position = space.wrap(recording.position)[0] if isinstance(space, Periodic) else recording.position
    return dataclasses.replace(recording, position=position, space=space)


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(
            f"{path} is not a plain array of numbers ({error}). Save the positions with np.save."
        ) from None
    if array.ndim != 3 or array.shape[2] != 2 or array.dtype.kind not in "fiu":
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}. Save numbers as frame × individual × xy, "
            "with a last axis of 2."
        )
    return np.array(array, dtype=np.float64, order="C")
