"""Find the format of a file, and join the files of a recording that has one for each individual or each frame."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Sequence
from pathlib import Path

from torchswarm.errors import InputError, listing, parsing
from torchswarm.io.arrays import add_idtracker_attributes
from torchswarm.io.formats.base import FORMATS
from torchswarm.io.formats.lammps import is_dump, read_dumps
from torchswarm.io.options import ReadOptions
from torchswarm.io.tables import NoRowsError, read_text_table
from torchswarm.io.text import first_bytes, read_text
from torchswarm.io.tracks import Tracks, in_order

PREFERRED = (".npz", ".npy", ".h5", ".hdf5", ".mat", ".gsd", ".csv", ".tsv", ".xlsx", ".txt", ".dat", ".gz")
"""Of two files that differ only in their ending, the one that comes earlier here is read."""
OTHERS = {b"\xd0\xcf\x11\xe0": "an old Excel file", b"PAR1": "Parquet", b"\x80": "a pickle, which could run code"}
ASIDE = re.compile(r"^(readme|notes|licen[cs]e|log\.)|_(posture|statistics|memory|visual_field)", re.IGNORECASE)
IDTRACKER = ("trajectories.csv", "trajectories/trajectories.h5", "trajectories/trajectories.npy")


def read_file(path: Path, options: ReadOptions) -> Tracks:
    for format in FORMATS.values():
        if format.recognises(path):
            return format.read(path, options)
    for mark, kind in OTHERS.items():
        if first_bytes(path, len(mark)) == mark:
            raise InputError(
                f"{path} is {kind}. Save it as CSV or xlsx, or load it yourself and pass the table to ts.read."
            )
    tracks = read_text_table(path, options)
    add_attributes_beside(path, tracks)
    return tracks


def read_folder(folder: Path, options: ReadOptions) -> Tracks:
    suffixes = list(dict.fromkeys([*PREFERRED, *(suffix for one in FORMATS.values() for suffix in one.suffixes)]))
    for name in IDTRACKER:
        if (folder / name).is_file() and (name != IDTRACKER[0] or (folder / "attributes.json").is_file()):
            return read_file(folder / name, options)
    try:
        files = {
            path.name: path for path in folder.iterdir() if path.is_file() and not path.name.startswith((".", "~$"))
        }
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}. Check the path.") from None
    paths = [files[name] for name in in_order(files)]
    series: dict[str, list[Path]] = {}
    for path in filter(is_dump, paths):
        series.setdefault(re.sub(r"\d+", "*", path.name.removesuffix(".gz")), []).append(path)
    if series:
        longer = [one for one in series.values() if len(one) > 1] or list(series.values())
        if len(longer) > 1:
            raise InputError(
                f"{folder} holds several dumps: {listing(list(series))}. "
                f"Name one, as in '{folder / next(iter(series))}'."
            )
        chosen = longer[0]
    else:
        usable = [path for path in paths if path.suffix.lower() in suffixes and not ASIDE.search(path.name)]
        best = {path.stem: path for path in sorted(usable, key=lambda path: -suffixes.index(path.suffix.lower()))}
        chosen = [path for path in usable if best[path.stem] == path]
    if not chosen:
        raise InputError(f"{folder} holds neither a run nor files of tracks ({listing(suffixes, 20)}). Check the path.")
    tracks = read_files(folder, chosen, options)
    if others := [path.name for path in paths if path not in set(chosen)]:
        tracks.notes.append(f"These files were left aside: {listing(others)}.")
    return tracks


def read_files(label: object, paths: Sequence[Path], options: ReadOptions) -> Tracks:
    if all(map(is_dump, paths)):
        return read_dumps(paths, options)
    if len(paths) == 1:
        return read_file(paths[0], options)
    found = {}
    for path in paths:
        with contextlib.suppress(NoRowsError):
            found[path] = read_file(path, options)
    empty, paths, parts = [path.name for path in paths if path not in found], list(found), list(found.values())
    if not parts:
        raise InputError(f"the files of {label} have headers, and no rows. Check them.")
    if all(part.snapshot for part in parts):
        pass  # each is one moment of the same individuals
    elif all(len(part.names) == 1 for part in parts):
        if not all(part.named for part in parts) or len({part.names[0] for part in parts}) < len(parts):
            if len({path.stem for path in paths}) < len(paths):
                raise InputError(f"the files of {label} share a name. Give each individual's file its own.")
            for part, path in zip(parts, paths, strict=True):
                part.names = [path.stem]
    elif not all(
        part.named and part.format == parts[0].format and path.suffix == paths[0].suffix
        for part, path in zip(parts, paths, strict=True)
    ):
        raise InputError(f"{label} holds several recordings: {listing([path.name for path in paths])}. Name one.")
    tracks = Tracks.merged(label, parts)
    tracks.format += f", {len(parts)} files"
    if empty:
        tracks.notes.append(f"These files have no rows, and were left aside: {listing(empty)}.")
    return tracks


def add_attributes_beside(path: Path, tracks: Tracks) -> None:
    """idtracker.ai rounds the times of its tables, and keeps the frame rate in a file beside them."""
    beside = [path.with_name("attributes.json"), path.with_name("attributes_tidy.json")]
    for other in (one for one in beside if path.name.startswith("trajectories") and one.is_file()):
        with parsing(other, "JSON"):
            attributes = json.loads(read_text(other))
        if isinstance(attributes, dict) and "frames_per_second" in attributes:
            add_idtracker_attributes(tracks, attributes)
            tracks.notes = [note for note in tracks.notes if "--time-unit" not in note]
            return
