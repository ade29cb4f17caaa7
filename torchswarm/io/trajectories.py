"""A simulated trajectory as GSD files in HOOMD's schema, one per replica. OVITO and freud open them.

The schema holds float32 positions in a box centred on the origin. Our own fields are kept exactly, in the run's
precision, in the `log/` chunks.
"""

from __future__ import annotations

from pathlib import Path

import gsd.fl
import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.space import Open
from torchswarm.trajectory import PER_FRAME, Trajectory


def write_trajectory(folder: Path, run: Trajectory, steps: range) -> None:
    """`steps` holds the step number of each frame."""
    folder.mkdir(exist_ok=True)
    for b in range(run.replicas):
        fields = {name: getattr(run, name)[b].detach().cpu().numpy() for name in PER_FRAME}
        if isinstance(run.space, Open):
            center, size = (0.0, 0.0), (2.0 * float(np.abs(fields["position"]).max(initial=0)) + 1.0,) * 2
        else:
            center, size = run.space.center, run.space.size
        with gsd.fl.open(_file(folder, b), "w", "torchswarm", "hoomd", [1, 4]) as file:
            for t in range(run.frames):
                if t == 0:  # later frames inherit these
                    file.write_chunk("configuration/dimensions", np.array([2], np.uint8))
                    file.write_chunk("configuration/box", np.array([*size, 0, 0, 0, 0], np.float32))
                    file.write_chunk("particles/N", np.array([run.particles], np.uint32))
                file.write_chunk("configuration/step", np.array([steps[t]], np.uint64))
                file.write_chunk("particles/position", _in_3d(fields["position"][t] - center, np.float32))
                file.write_chunk("particles/image", _in_3d(fields["image"][t], np.int32))
                half, zero = fields["heading"][t] / 2, np.zeros(run.particles)
                quaternion = np.column_stack([np.cos(half), zero, zero, np.sin(half)])
                file.write_chunk("particles/orientation", quaternion.astype(np.float32))
                for name in PER_FRAME:
                    if name != "image":
                        file.write_chunk(_chunk(name), np.ascontiguousarray(fields[name][t]))
                file.end_frame()


def read_trajectory(folder: Path, replicas: int) -> dict[str, Tensor]:
    """The per-frame fields of a `Trajectory`."""
    fields: dict[str, list[np.ndarray]] = {name: [] for name in PER_FRAME}
    for b in range(replicas):
        try:
            with gsd.fl.open(_file(folder, b), "r") as file:
                for name, arrays in fields.items():
                    arrays.append(np.stack([file.read_chunk(t, _chunk(name)) for t in range(file.nframes)]))
        except (OSError, RuntimeError, KeyError, ValueError) as error:
            raise InputError(f"{_file(folder, b)} is missing, damaged or without frames ({error}).") from None
    tensors = {name: torch.from_numpy(np.stack(arrays)) for name, arrays in fields.items()}
    return tensors | {"image": tensors["image"][..., :2]}


def _file(folder: Path, replica: int) -> Path:
    return folder / f"replica_{replica}.gsd"


def _chunk(name: str) -> str:
    return "particles/image" if name == "image" else f"log/particles/torchswarm/{name}"


def _in_3d(vectors: np.ndarray, dtype: type) -> np.ndarray:
    return np.column_stack([vectors, np.zeros(len(vectors))]).astype(dtype)
