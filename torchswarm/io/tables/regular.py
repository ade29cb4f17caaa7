"""The quick way through a text table: pandas's parser, with a check that no row was padded or misread."""

from __future__ import annotations

import io
import mmap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.io.tables.numbers import SPELLINGS
from torchswarm.io.text import TextFile

BLOCK = 2**18


def read_regular(
    file: TextFile, above: int, delimiter: str, mark: str, width: int, numbers: Sequence[int], texts: Mapping[int, int]
) -> dict[int, Any] | None:
    """The columns of the rows below so many lines, or None if they hold any surprise.

    `texts` has the length of each text column's longest cell so far.
    """
    source, data, start, skipped = _as_utf8(file, above)
    comment = data.find(b"#", start)
    if data.find(b"\0", start) >= 0 or (comment >= 0 and (comment == start or data.find(b"\n#", comment - 1) >= 0)):
        return None

    def parse(kinds: dict[int, Any]) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of mixed types in columns that are not wanted
            return pd.read_csv(
                source or io.BytesIO(data),
                sep=r"\s+" if delimiter == " " else delimiter,
                header=None,
                skiprows=skipped,
                compression=None,
                dtype=dict.fromkeys(numbers, "float64") | kinds,
                na_values=dict.fromkeys(numbers, SPELLINGS),
                keep_default_na=False,
                decimal=mark,
                skipinitialspace=b" " in data[start : start + BLOCK] or data.find(b'"', start) >= 0,
            )

    try:
        # Eight bytes hash as one integer. The dtype "category" would take the ids 007 and 7 for one.
        frame = parse({c: "S8" if length < 7 else object for c, length in texts.items()})
        columns: dict[int, Any] = {c: _categories(frame[c].to_numpy()) for c in texts}
        if any(column is None for column in columns.values()):
            frame = parse(dict.fromkeys(texts, object))
            columns = {c: _categories(frame[c].to_numpy()) for c in texts}
    except (ValueError, TypeError, OverflowError):
        return None
    if frame.shape[1] != width or _count(data, start, delimiter) != len(frame) * (width - (delimiter != " ")):
        return None
    return columns | {c: frame[c].to_numpy() for c in numbers}


def _categories(texts: np.ndarray) -> pd.Categorical | None:
    """None if a text may have been cut."""
    codes, distinct = pd.factorize(texts.view(np.uint64) if texts.dtype == "S8" else texts, size_hint=4096)
    names = (distinct.view("S8") if texts.dtype == "S8" else distinct).tolist()
    if any(isinstance(name, bytes) and len(name) >= 8 for name in names):
        return None
    return pd.Categorical.from_codes(codes, [n.decode() if isinstance(n, bytes) else n for n in names], validate=False)


def _as_utf8(file: TextFile, above: int) -> tuple[str | None, Any, int, int]:
    """The path if pandas can open it as it is, the bytes, the offset of the first row, and the lines before that.

    Only if it is given a path does pandas use several cores.
    """
    head = "".join(file.readline() for _ in range(above))
    if not (file.packed or file.guessed) and file.encoding in (None, "utf-8", "utf-8-sig") and above:
        with file.path.open("rb") as raw:
            data = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
        start = 0
        for _ in range(above):
            start = data.find(b"\n", start) + 1
        if data[:start].decode("utf-8-sig", "replace").replace("\r\n", "\n") == head:
            return str(file.path.absolute()), data, start, above
    content = b"".join(block.encode() for block in iter(file.read, ""))
    return None, content, 0, 0


def _count(data: Any, start: int, delimiter: str) -> int:
    """The delimiters, or for spaces the words."""
    count, codes = 0, np.frombuffer(data, np.uint8, offset=start)
    for first in range(0, len(codes), BLOCK):
        if delimiter == " ":
            inside = np.r_[codes[first : first + BLOCK + 1] > 32, [False] * (first + BLOCK >= len(codes))]
            count += int(np.count_nonzero(inside[:-1] > inside[1:]))
        else:
            count += int(np.count_nonzero(codes[first : first + BLOCK] == ord(delimiter)))
    return count
