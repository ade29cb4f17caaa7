"""The frames and the checkpoint of a run folder. Only what the checkpoint counts belongs to the run."""

from __future__ import annotations

import csv
import dataclasses
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchswarm import resources
from torchswarm.errors import InputError
from torchswarm.observables import Curve, Series, estimate
from torchswarm.space import space_of
from torchswarm.state import State
from torchswarm.store import writing
from torchswarm.store.frames import HEADER_BYTES, VARIABLES, read_fields, roll_back, write_gsd
from torchswarm.store.ledger import PROVENANCE
from torchswarm.trajectory import Trajectory

CHECKPOINT, TABLE, CURVES = "checkpoint.pt", "observables.csv", "curves.csv"
CURVE_COLUMNS = ("curve", "replica", "x", "y", "value")


class RunWriter:
    """Adds frames and rows to a folder's files. They count once `commit` has replaced the checkpoint.

    `empty` is the run with none of its frames, and `marks` holds the step of each that is to come.
    """

    def __init__(self, folder: Path, empty: Trajectory, marks: range, columns: Sequence[str]) -> None:
        self.folder, self.empty, self.marks, self.columns = folder, empty, marks, columns
        self.files = [folder / replica_name(b) for b in range(empty.replicas)]
        self.frames = self.rows = 0

    def roll_back(self) -> None:
        """Drop all that came after the checkpoint."""
        nothing: dict[str, Any] = {"frames": 0, "rows": 0, "table_bytes": 0, "files": [(b"", 0)] * len(self.files)}
        stored = read_checkpoint(self.folder)["written"] if (self.folder / CHECKPOINT).exists() else nothing
        self.frames, self.rows = stored["frames"], stored["rows"]
        sizes = [size for _, size in stored["files"]]
        for path, size in zip([self.folder / TABLE, *self.files], [stored["table_bytes"], *sizes], strict=True):
            if size > (path.stat().st_size if path.exists() else 0):
                raise InputError(f"{path} is shorter than the checkpoint says. Copy it again, or use --overwrite.")
        for path, (header, size) in zip(self.files, stored["files"], strict=True):
            roll_back(path, header, size, self.frames) if self.frames else path.unlink(missing_ok=True)
        with (self.folder / TABLE).open("a", newline="", encoding="utf-8") as file:
            file.truncate(stored["table_bytes"])
            if not stored["table_bytes"]:
                csv.writer(file).writerow(["replica", "step", "time", *self.columns])

    def add_frames(self, piece: Trajectory) -> None:
        self.files[0].parent.mkdir(exist_ok=True)
        for b, path in enumerate(self.files):
            write_gsd(path, piece[b], self.marks[self.frames :][: piece.frames], append=True)
        self.frames += piece.frames

    def add_rows(self, frames: int, series: Mapping[str, Series]) -> None:
        """The next frames' observables. A value that compares two frames is in the row of the later."""
        values = torch.full((frames, len(self.files), len(self.columns)), math.nan, dtype=torch.float64)
        for k, name in enumerate(self.columns):
            if name in series:
                values[frames - series[name].value.shape[1] :, :, k] = series[name].filled().T
        with (self.folder / TABLE).open("a", newline="", encoding="utf-8") as file:
            for t, frame in enumerate(values.tolist(), self.rows):
                when = f"{self.marks[t]},{self.empty.start_time + t * self.empty.interval:.12g}"
                for b, row in enumerate(frame):
                    file.write(f"{b},{when},{','.join('' if math.isnan(v) else f'{v:.9g}' for v in row)}\r\n")
        self.rows += frames

    def commit(self, progress: Mapping[str, Any]) -> None:
        """`progress` holds the `state`, and all else that is needed to go on."""
        written = {"frames": self.frames, "rows": self.rows, "table_bytes": _synced(self.folder / TABLE)[1]}
        files = [_synced(path) if self.frames else (b"\0", 0) for path in self.files]
        run = {"space": self.empty.space.describe(), "trajectory": self.empty.stored()}
        writing.save(self.folder / CHECKPOINT, {**progress, **run, "written": written | {"files": files}})


def summarize(run: Trajectory, series: Mapping[str, Series], frames: int) -> dict[str, Any]:
    """What `summary.json` and `analyze --json` have in common."""
    return {
        "format_version": writing.FORMAT_VERSION,
        "replicas": run.replicas,
        "particles": run.particles,
        "dimensions": run.dimensions,
        "frames": frames,
        "frame_interval": run.interval,
        "observables": {name: estimate(values)._asdict() for name, values in series.items()},
    }


def curve_rows(curves: Mapping[str, Curve]) -> Iterator[tuple[Any, ...]]:
    """Under the `CURVE_COLUMNS`. Only a map has a y."""
    for name, whole in curves.items():
        curve = whole.trimmed()
        places = curve.x.tolist() if curve.x.ndim == 2 else [(x, None) for x in curve.x.tolist()]
        for replica, values in enumerate(curve.value.tolist()):
            yield from ((name, replica, *place, value) for place, value in zip(places, values, strict=True))


def is_run(path: Path) -> bool:
    return os.path.isdir(path) and any((path / name).exists() for name in (CHECKPOINT, PROVENANCE))


def read_run(folder: Path, frames: slice = slice(None), replica: int | None = None) -> Trajectory:
    """A run up to its last checkpoint, as `simulate` would return it. Only what is asked for is loaded."""
    stored = read_checkpoint(folder)
    space = space_of(stored["space"])
    run, final = Trajectory(space=space, **stored["trajectory"]), State(**stored["state"])
    if replica is not None and replica >= run.replicas:
        raise InputError(f"{folder} has {run.replicas} replicas, counted from 0. Choose another than {replica}.")
    rows, wanted = range(run.replicas) if replica is None else [replica], range(stored["written"]["frames"])[frames]
    run = run[torch.tensor(rows)]
    fields: dict[str, Any] = {"start_time": run.start_time + wanted.start * run.interval}
    if wanted:
        needed = resources.frame_bytes(run.replicas, run.particles, len(wanted), run.position.dtype)
        resources.require_memory(needed, "Read fewer frames, or one replica.", torch.device("cpu"))
        replicas = [read_fields(folder / replica_name(b), wanted, run.variables) for b in rows]
        fields |= {name: torch.stack([one[name] for one in replicas]) for name in replicas[0]}
        fields["variables"] = {name: fields.pop(VARIABLES + name) for name in run.variables}
    fields["final"] = final[list(rows)] if frames == slice(None) else None
    return dataclasses.replace(run, interval=run.interval * wanted.step, **fields)


def read_state(folder: Path) -> State:
    """The last state of a run."""
    return State(**read_checkpoint(folder)["state"])


def read_checkpoint(folder: Path) -> dict[str, Any]:
    return writing.load(folder / CHECKPOINT, "Give the folder of a simulation, or start it afresh with --overwrite.")


def replica_name(replica: int) -> str:
    return f"trajectory/replica_{replica}.gsd"


def _synced(path: Path) -> tuple[bytes, int]:
    """A file's header and size, once it is safely on the disk."""
    with path.open("r+b") as file:
        os.fsync(file)
        return file.read(HEADER_BYTES), file.seek(0, os.SEEK_END)
