"""LAMMPS's text dumps, of the styles atom and custom."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchswarm.errors import InputError, parsing
from torchswarm.io.formats.base import file_format
from torchswarm.io.options import ReadOptions
from torchswarm.io.snapshots import Snapshot, tracks_of
from torchswarm.io.text import TextFile, first_text
from torchswarm.io.tracks import DIRECTION, Tracks

FLAGS = {"pp", *map("".join, itertools.product("fsm", repeat=2))}


def is_dump(path: Path) -> bool:
    return first_text(path, 20).lstrip().startswith("ITEM: ")


@file_format("a LAMMPS dump", is_dump)
def read_dump(path: Path, options: ReadOptions) -> Tracks:
    return read_dumps([path], options)


def read_dumps(paths: Sequence[Path], options: ReadOptions) -> Tracks:
    """The files may come in any order: their timesteps decide."""
    snapshots: list[Snapshot] = []
    for path in paths:
        with TextFile(path) as file, parsing(path, "a LAMMPS dump"):
            snapshots += _snapshots(path, iter(file))
            if not file.ended:
                raise InputError(f"{path} may be cut short in its last line. End that line, or remove its frame.")
    with parsing(paths[0], "a LAMMPS dump"):
        tracks = tracks_of(paths[0], "LAMMPS dump", snapshots, options)
    tracks.columns = {"frame": "ITEM: TIME" if tracks.fps else "ITEM: TIMESTEP", "id": "id", "x and y": "ITEM: ATOMS"}
    return tracks


def _snapshots(path: Path, lines: Iterator[str]) -> Iterator[Snapshot]:
    items: dict[str, str] = {}
    for line in filter(str.strip, lines):
        if not line.startswith("ITEM: "):
            raise InputError(f"{path} has {line[:60]!r} where an ITEM should begin. Check its NUMBER OF ATOMS.")
        words = line.split()[1:]
        if words[0] == "BOX":
            bounds = np.array([next(lines, "").split() for _ in range(3)], float)
            if "abc" in words or (bounds.shape[1] > 2 and bounds[:, 2].any()):
                raise InputError(f"{path} has a tilted box. Convert it to a table of unwrapped positions.")
            periodic = [flag == "pp" for flag in [word for word in words if word in FLAGS][:3] or ["pp"] * 3]
        elif words[0] != "ATOMS":
            items[" ".join(words)] = next(lines, "")
        else:
            step, count = int(items.pop("TIMESTEP")), int(items.pop("NUMBER OF ATOMS"))
            if len(rows := list(itertools.islice(lines, count))) < count:
                raise InputError(f"{path} is cut short at timestep {step}. Remove that frame.")
            ids, values, style, image = _atoms(path, words[1:], rows, bounds)
            time = float(items.pop("TIME")) if "TIME" in items else None
            items.pop("UNITS", None)
            box = bounds[:, 1] - bounds[:, 0]
            yield Snapshot(step, ids, values, box, periodic, "u" in style, time, image, bounds[:, 0].tolist())
    if items:
        raise InputError(f"{path} is cut short in its last frame, or is no dump of atoms. Remove that frame.")


def _atoms(
    path: Path, names: list[str], rows: list[str], bounds: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray], str, np.ndarray | None]:
    """The ids, the values, the ending of the coordinates' names, and the image counts."""
    numeric = [k for k, name in enumerate(names) if name not in ("element", "typelabel")]
    table = np.loadtxt(rows, usecols=numeric, ndmin=2, comments=None) if rows else np.empty((0, len(numeric)))
    columns = {names[k]: column for k, column in zip(numeric, table.T, strict=True)}
    style = next((style for style in ("u", "su", "", "s") if {f"x{style}", f"y{style}"} <= columns.keys()), None)
    if style is None or "id" not in columns:
        raise InputError(f"{path} has the columns {' '.join(names)!r}. Dump id, and x y, xs ys, xu yu or xsu ysu.")
    values = {}
    for axis, (low, high, *_) in zip("xyz", bounds, strict=True):
        own = next((one for one in (style, "u", "su", "", "s") if axis + one in columns), None)
        if own is not None:
            place = low + (high - low) * columns[axis + own] if "s" in own else columns[axis + own]
            values[axis] = place
    if {"mux", "muy"} <= columns.keys():
        values |= {name: columns.get(f"mu{name[-1]}", np.zeros(len(rows))) for name in DIRECTION}
    image = None
    if {"ix", "iy"} <= columns.keys():
        image = np.column_stack([columns.get(f"i{axis}", np.zeros(len(rows))) for axis in "xyz"])
    return columns["id"].astype(np.int64), values, style, image
