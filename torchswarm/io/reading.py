"""`read`: a recording or a run as a `Trajectory`, with the format found from the content."""

from __future__ import annotations

import dataclasses
import functools
import glob
import math
import os
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchswarm.errors import InputError, listing, printable
from torchswarm.io.limits import check_unpacked, parsing
from torchswarm.io.options import ReadOptions
from torchswarm.io.text import TextFile, first_bytes
from torchswarm.space import Space
from torchswarm.store.runs import is_run, read_run
from torchswarm.trajectory import Source, Trajectory
from torchswarm.validation import validated

if TYPE_CHECKING:
    from torchswarm.io.tracks import Tracks

HDF5, GSD, ZIP = b"\x89HDF\r\n\x1a\n", bytes.fromhex("df65df65df65df65"), b"PK\x03\x04"
OTHERS = {b"\xd0\xcf\x11\xe0": "an old Excel file", b"PAR1": "Parquet", b"\x80": "a pickle, which could run code"}


class ReadingNote(UserWarning):
    """Something that `read` assumed, left out or found suspect."""


def read(path: Any, fps: float | None = None, space: Space | None = None, **options: Any) -> Trajectory:
    """Read a file, a folder, a pattern or list of files, a pandas frame, or an array of frame × individual × xy.

    `fps` and `space` win over the file's own. With no frame rate at all, time is counted in frames. A missing
    position is NaN. The result's `source` says what was understood, and its notes are also given as warnings.
    docs/data.md lists the formats and the `options`, such as `columns={"x": "PosA", "y": "PosB"}`.
    """
    recording = load(path, fps, space, validated(ReadOptions, options))
    assert recording.source is not None
    for note in recording.source.notes:
        warnings.warn(note, ReadingNote, stacklevel=2)
    return recording


def load(source: Any, fps: float | None, space: Space | None, options: ReadOptions) -> Trajectory:
    """`read` without the warnings."""
    if fps is not None and not (isinstance(fps, int | float | np.number) and 1e-30 < fps < 1e30):
        raise InputError(f"fps must be positive and finite, not {fps!r}.")
    if isinstance(source, str | os.PathLike) and is_run(Path(source)):
        return _of_run(Path(source), fps, space, options)
    from torchswarm.io.assembly import assemble  # loads pandas

    with np.errstate(all="ignore"):
        label, tracks = _tracks(source, options)
        return assemble(label, tracks, fps, space, options)


def describe(recording: Trajectory) -> str:
    """What was understood, in a line."""
    source = recording.source
    assert source is not None
    rate = f"{source.fps or math.nan:.6g} fps" + f", with {recording.interval:.6g} s between those read" * (
        abs(recording.interval * (source.fps or 0) - 1) > 1e-6
    )
    clock = {
        "second": rate,
        "model": f"{recording.interval:.6g} apart in the model's time",
        "frame": "no fps, so results are per frame",
    }[source.time_unit]
    lengths = f"lengths in {source.length_unit}" if source.length_unit else "no unit of length"
    size = f"{len(source.names):,} individuals ({listing(source.names, 8)}), {recording.frames:,} frames"
    return printable(f"{source.format}: {size}, {clock}, {lengths}, {missing_share(recording):.1%} missing.")


def missing_share(recording: Trajectory) -> float:
    return 1 - recording.present.sum().item() / recording.present.numel()


def _of_run(folder: Path, fps: float | None, space: Space | None, options: ReadOptions) -> Trajectory:
    run = read_run(folder, slice(*options.frame_range()), options.replica)
    if fps is not None or (space is not None and space.describe() != run.space.describe()):
        raise InputError(f"{folder} is a run, which has its own time step and space. Leave out fps and box.")
    for name in options.model_dump(exclude_defaults=True).keys() - {"replica", "frames"}:
        raise InputError(f"{folder} is a run, and needs no {name}. Leave it out, or export the run to CSV first.")
    if not run.frames:
        where = f"in --frames {options.frames}. They count from 0" if options.frames else "yet. Let it run on"
        raise InputError(f"{folder} has no frames {where}.")
    return dataclasses.replace(
        run, source=Source("torchswarm run", tuple(map(str, range(run.particles))), None, "model")
    )


def _tracks(source: Any, options: ReadOptions) -> tuple[object, Tracks]:
    import pandas as pd

    from torchswarm.io import arrays, folders, tables

    read_file = functools.partial(_read_file, options=options)
    if isinstance(source, pd.DataFrame):
        return "the frame", tables.read_frame("the frame", source, options)
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.is_dir():
            return path, folders.read_folder(path, read_file, _is_dump)
        matches = [] if os.path.exists(path) else sorted(map(Path, glob.glob(str(path))))
        return path, folders.read_files(path, matches or [path], read_file, _is_dump)
    if isinstance(source, Sequence) and source and all(isinstance(one, str | os.PathLike) for one in source):
        return "the files", folders.read_files("the files", [Path(one) for one in source], read_file, _is_dump)
    try:
        array = source.detach().cpu().numpy() if torch.is_tensor(source) else np.asanyarray(source)
    except (ValueError, TypeError):
        raise InputError("give a path, a pandas frame, or an array of numbers whose rows have one length.") from None
    return "the array", arrays.read_array("the array", "array", array, options)


def _read_file(path: Path, options: ReadOptions) -> Tracks:
    from torchswarm.io import arrays, folders, tables
    from torchswarm.io.formats import lammps
    from torchswarm.io.formats import numpy_files as containers
    from torchswarm.store import frames as trajectories

    start = first_bytes(path, 520)
    if start.startswith(GSD):
        with parsing(path, "GSD"):
            return trajectories.read_gsd(path)
    if start.startswith(ZIP):
        with parsing(path, "npz or xlsx"), zipfile.ZipFile(path) as archive:
            workbook = "xl/workbook.xml" in archive.namelist()
            check_unpacked(path, sum(item.file_size for item in archive.infolist()), ratio=200 if workbook else 1100)
        if workbook:
            return tables.read_workbook(path, options)
    for format, found, read_variables in (
        ("npy array", start.startswith(np.lib.format.MAGIC_PREFIX), containers.read_npy),
        ("npz arrays", start.startswith(ZIP), containers.read_npz),
        ("HDF5", HDF5 in (start[:8], start[512:]), containers.read_hdf5),
        ("MATLAB arrays", start.startswith(b"MATLAB 5.0"), containers.read_mat),
    ):
        if found:
            with parsing(path, format):
                return arrays.read_variables(path, format, read_variables(path), options)
    for mark, kind in OTHERS.items():
        if start.startswith(mark):
            raise InputError(
                f"{path} is {kind}. Save it as CSV or xlsx, or load it yourself and pass the table to ts.read."
            )
    if _is_dump(path):
        return lammps.read_dumps([path])
    tracks = tables.read_text_table(path, options)
    folders.add_attributes_beside(path, tracks)
    return tracks


def _is_dump(path: Path) -> bool:
    try:
        with TextFile(path) as file:
            return file.read(20).lstrip().startswith("ITEM: ")
    except InputError:
        return False
