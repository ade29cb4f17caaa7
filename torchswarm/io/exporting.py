"""Write a run or a recording for other tools."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchswarm.errors import InputError
from torchswarm.store.frames import write_gsd
from torchswarm.store.writing import cell, check_target, new_file
from torchswarm.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd

FORMATS = (".gsd", ".csv")


def to_pandas(run: Trajectory) -> pd.DataFrame:
    """A row for each known position, with `frame`, `id`, `x` and `y`. Paths do not jump at periodic edges.

    There are also `replica` if there are several, `time` if there is a clock, and `species` and `heading` if known.
    """
    import pandas as pd

    replica, frame, column = np.nonzero(present := run.present.cpu().numpy())
    track = column if run.track is None else run.track.cpu().numpy()[present]
    names = run.source.names if run.source else [str(k) for k in range(run.particles)]
    table = {"replica": replica} if run.replicas > 1 else {}
    table["frame"] = _frame_numbers(run)[frame]
    if run.source is None or run.source.time_unit != "frame":
        table["time"] = run.time.numpy()[frame]
    table["id"] = pd.Categorical.from_codes(track, names)
    if run.species:
        table["species"] = pd.Categorical.from_codes(run.species_index().numpy()[column], list(run.species))
    table["x"], table["y"] = run.unwrapped().detach().cpu().numpy()[present].T
    if run.heading is not None:
        table["heading"] = run.heading.detach().cpu().numpy()[present]
    return pd.DataFrame(table)


def export(run: Trajectory, path: str | Path, overwrite: bool = False) -> None:
    """Write GSD, which holds one replica, or the CSV of `to_pandas`, as the ending of `path` says."""
    check_target(path := Path(path), FORMATS, overwrite)
    as_gsd = path.suffix.lower() == ".gsd"
    if as_gsd and run.replicas > 1:
        raise InputError(f"a GSD file holds one replica, not {run.replicas}. Export run[0], run[1], … one by one.")
    with new_file(path) as partial:
        if as_gsd:
            frames = _frame_numbers(run)
            write_gsd(partial, run, (frames - frames.min(initial=0)).tolist())
        else:
            table = to_pandas(run)
            table["id"] = table["id"].cat.rename_categories(cell)  # `read` takes an apostrophe off again
            marked = not "".join(table["id"].cat.categories).isascii()  # Excel needs the mark to see UTF-8
            table.to_csv(partial, index=False, encoding="utf-8-sig" if marked else "utf-8", lineterminator="\r\n")


def _frame_numbers(run: Trajectory) -> np.ndarray:
    """A recording's own, and else from 0."""
    source = run.source
    if source is None or (source.fps is None and source.time_unit != "frame"):
        return np.arange(run.frames)
    return np.rint(run.time.numpy() * (source.fps or 1)).astype(np.int64)
