"""Run folders: what `simulate` and `fit` leave behind."""

from __future__ import annotations

import csv
import json
import math
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchswarm.errors import InputError
from torchswarm.io.trajectories import read_fields, write_gsd
from torchswarm.observables import Series, estimate
from torchswarm.space import SPACES
from torchswarm.state import State
from torchswarm.trajectory import PER_REPLICA, Trajectory

FORMAT_VERSION = 1
FIT_CHECKPOINT = "checkpoint.ckpt"
OUTPUTS = (
    FIT_CHECKPOINT,
    "config.yaml",
    "summary.json",
    "observables.csv",
    "trajectory",
    "checkpoint.pt",
    "tensorboard",
    "fit.json",
)
"""All that we write into a folder, and so all that `--overwrite` removes."""


def check_free(folder: Path, overwrite: bool, outputs: Sequence[str] = OUTPUTS, flags: str = "--overwrite") -> None:
    """Refuse to write where something could be lost."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for --out.")
    if not overwrite and any((folder / name).exists() for name in outputs):
        raise InputError(f"{folder} already holds results. Choose another --out, or pass {flags}.")


def create_folder(
    folder: Path, config: str, overwrite: bool, outputs: Sequence[str] = OUTPUTS, file: str = "config.yaml"
) -> None:
    """Make the folder, clear it of earlier `outputs`, and put the text of the resolved config in it."""
    check_free(folder, overwrite, outputs)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in (folder / name for name in outputs):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        (folder / file).write_text(config, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}. Choose another --out.") from None


def write_run(folder: Path, run: Trajectory, steps: range, series: Mapping[str, Series]) -> None:
    """The checkpoint, the trajectory and the observables. `steps` holds the step number of each frame."""
    assert run.final is not None
    constants = {"interval": run.interval, "start_time": run.start_time}
    constants |= {name: getattr(run, name).cpu() for name in PER_REPLICA}
    stored = {"state": vars(run.final.to("cpu")), "space": run.space.describe(), "trajectory": constants}
    torch.save({"format_version": FORMAT_VERSION} | stored, folder / "checkpoint.pt")
    (folder / "trajectory").mkdir(exist_ok=True)
    for b in range(run.replicas):
        write_gsd(_replica_file(folder, b), run[b], steps)
    columns, times = [values.filled().tolist() for values in series.values()], run.time.tolist()
    with (folder / "observables.csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["replica", "step", "time", *series])
        for b in range(run.replicas):
            for t in range(run.frames):
                values = (column[b][t] if t < len(column[b]) else math.nan for column in columns)
                table.writerow(
                    [b, steps[t], f"{times[t]:.12g}", *("" if math.isnan(v) else f"{v:.9g}" for v in values)]
                )


def summarize(run: Trajectory, series: Mapping[str, Series]) -> dict[str, Any]:
    """What `summary.json` and `analyze --json` have in common."""
    return {
        "format_version": FORMAT_VERSION,
        "replicas": run.replicas,
        "particles": run.particles,
        "frames": run.frames,
        "frame_interval": run.interval,
        "observables": {name: estimate(values)._asdict() for name, values in series.items()},
    }


def to_json(content: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None), indent=2) + "\n"


def is_run(path: Path) -> bool:
    return os.path.isdir(path) and (
        (path / "checkpoint.pt").exists() or (path / "trajectory" / "replica_0.gsd").exists()
    )


def read_run(folder: Path) -> Trajectory:
    """The trajectory of a run folder, as `simulate` returned it."""
    stored = _checkpoint(folder)
    final, space = State(**stored["state"]), SPACES[stored["space"].pop("kind")](**stored["space"])
    replicas = [read_fields(_replica_file(folder, b)) for b in range(final.replicas)]
    if len({len(one["position"]) for one in replicas}) > 1:
        raise InputError(f"the files in {folder / 'trajectory'} differ in length. Copy them again.")
    fields = {name: torch.stack([one[name] for one in replicas]) for name in replicas[0]} | stored["trajectory"]
    return Trajectory(space=space, final=final, **fields)


def read_state(folder: Path) -> State:
    """The last state of a run."""
    return State(**_checkpoint(folder)["state"])


def _replica_file(folder: Path, replica: int) -> Path:
    return folder / "trajectory" / f"replica_{replica}.gsd"


def _checkpoint(folder: Path) -> dict[str, Any]:
    path = folder / "checkpoint.pt"
    try:
        stored = torch.load(path, weights_only=True)
        version = stored["format_version"]
    except Exception:  # torch raises anything at a damaged file
        raise InputError(f"{path} is missing or damaged. Give the folder of a finished simulation.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer torchswarm. Upgrade to open it.")
    return stored
