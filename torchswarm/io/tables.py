"""Tables with one row per individual and frame."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchswarm.errors import InputError
from torchswarm.io.text import read_text

COLUMNS = ("frame", "id", "x", "y")
DELIMITERS = (",", ";", "\t", "|", " ")
MISSING = ("", "na", "nan", "n/a", "#n/a", "null", "none", "-")
HEADER_LINES = 100
MOST_CELLS = 200_000_000
"""Frames × individuals. That is 3.2 GB of positions."""


def read_table(path: Path) -> tuple[np.ndarray, int, int]:
    """Positions (frame, individual, xy), the number of the first frame, and the step between frame numbers."""
    table, delimiter = _cells(path)
    frame, x, y = (_numbers(path, table[name], delimiter) for name in ("frame", "x", "y"))
    if "z" in table and _numbers(path, table["z"], delimiter).nunique() > 1:
        raise InputError(f"{path} has a z column that varies, and torchswarm is 2D. Remove it to use x and y alone.")
    wrong = (frame % 1 != 0) | (frame.abs() > 2**53) | (table["id"] == "")
    if wrong.any():
        raise InputError(f"{path}, line {wrong.idxmax()}: each row needs an id, and a whole number for its frame.")

    numeric = pd.to_numeric(table["id"], errors="coerce")
    ids = numeric if numeric.notna().all() and numeric.nunique() == table["id"].nunique() else table["id"]
    individual, names = pd.factorize(ids, sort=True)
    repeated = pd.DataFrame({"frame": frame, "id": individual}).duplicated()
    if repeated.any():
        line = repeated.idxmax()
        raise InputError(
            f"{path}, line {line}: a second position for id {table['id'][line]!r} in frame {frame[line]:.0f}. "
            "Keep one row for each."
        )
    first = int(frame.min())
    offset = frame.to_numpy().astype(np.int64) - first
    step = max(1, int(np.gcd.reduce(offset)))
    frames = int(offset.max()) // step + 1
    if frames * len(names) > min(MOST_CELLS, 1_000_000 + 1000 * len(table)):
        raise InputError(
            f"{path} has {len(table):,} rows for {frames:,} frames of {len(names):,} individuals, which is too "
            "large or too empty to hold. Check the frame numbers, or split the file."
        )
    position = np.full((frames, len(names), 2), np.nan)
    position[offset // step, individual] = np.column_stack([x, y])
    return position, first, step


def _cells(path: Path) -> tuple[pd.DataFrame, str]:
    """The rows below the header as text, indexed by line number, and the delimiter."""
    lines = read_text(path).split("\n")
    above, delimiter, names = _header(path, lines)
    kept = {
        number: line.strip(" ")
        for number, line in enumerate(lines[above:], above + 1)
        if line.strip(f' \t"{delimiter}') and not line.lstrip().startswith("#")
    }
    if not kept:
        raise InputError(f"{path} has a header and no rows.")
    try:
        table = pd.read_csv(
            io.StringIO("\n".join(kept.values())),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
        )
        table.index = list(kept)
    except ValueError as error:
        raise InputError(f"{path}: its rows do not all have the same columns ({str(error).strip()}).") from None
    if table.shape[1] < len(names) or (table.iloc[:, len(names) :] != "").any(axis=None):
        raise InputError(f"{path}: the header has {len(names)} columns and the rows {table.shape[1]}. Make them agree.")
    wanted = [name for name in (*COLUMNS, "z") if name in names]
    return pd.DataFrame({name: table[names.index(name)].str.strip() for name in wanted}), delimiter


def _header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """The number of lines up to the header, the delimiter, and the columns' names without their units."""
    for number, line in enumerate(lines[:HEADER_LINES], 1):
        for delimiter in DELIMITERS:
            bare = re.sub(r"\s*[(\[].*?[)\]]", "", line[:10_000].lstrip("# ")).rstrip(f" {delimiter}")
            names = [
                name.strip().lower() for name in next(csv.reader([bare], delimiter=delimiter, skipinitialspace=True))
            ]
            if set(COLUMNS) <= set(names):
                for name in COLUMNS:
                    if names.count(name) > 1:
                        raise InputError(f"{path} has two columns named {name!r}. Rename or remove one.")
                return number, delimiter, names
    raise InputError(f"{path} has no header with the columns frame, id, x and y. It begins with {lines[0][:80]!r}.")


def _numbers(path: Path, cells: pd.Series, delimiter: str) -> pd.Series:
    text = cells.str.replace("−", "-")
    if delimiter != "," and not text.str.contains(".", regex=False).any():
        text = text.str.replace(",", ".")  # decimal commas
    text = text.mask(text.str.lower().isin(MISSING), "nan")
    try:
        return text.astype(float)
    except ValueError:
        line = (pd.to_numeric(text, errors="coerce").isna() & (text != "nan")).idxmax()
        raise InputError(
            f"{path}, line {line}: {cells[line]!r} in column {cells.name} is not a number. "
            "Write it as in 1234.5, or leave it empty if it is missing."
        ) from None
