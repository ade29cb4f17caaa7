"""Where a table's cells come from. Each source shows its first rows as text, and then loads the columns wanted."""

from __future__ import annotations

import contextlib
import csv
import datetime
import itertools
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchswarm.errors import InputError, parsing
from torchswarm.io.options import ReadOptions
from torchswarm.io.tables.layout import Layout, Row, is_comment
from torchswarm.io.tables.numbers import decimal_mark, parse_number
from torchswarm.io.tables.regular import read_regular
from torchswarm.io.text import TextFile

DELIMITERS = ("\t", ";", ",", "|", " ")
HEAD = 300
"""The header must lie within so many lines."""

Columns = dict[int, Any]
"""Numbers as arrays, and texts as `pandas.Categorical`."""


class Wanted(NamedTuple):
    places: list[int]
    numbers: list[int]
    texts: list[int]


class Table:
    """Cells as text. This is the careful way, which names the line of a fault."""

    head: list[Row]
    delimiter: str | None = None

    def __init__(self, label: object, options: ReadOptions) -> None:
        self.label, self.options = label, options

    def rows(self, first: int) -> Iterator[tuple[int, Row]]:
        """From this row of the head on, each with its line number."""
        raise NotImplementedError

    def load(self, layout: Layout, wanted: Wanted, notes: list[str]) -> Columns:
        cells: dict[int, list[str]] = {c: [] for c in itertools.chain(*wanted)}
        width = max(c + 1 for c, name in enumerate(layout.names) if name.text or c in cells)
        lines, short = [], []
        for line, row in self.rows(layout.first_row):
            if (len(row) < 2 and not "".join(row).strip(" \t\0\x1a")) or is_comment(row, width):
                continue
            if any(map(str.strip, row[len(layout.names) :])) or (len(row) < width and self.delimiter == " "):
                raise InputError(
                    f"{self.label}, line {line}: there are {len(row)} cells, and {width} in the header. "
                    "Give all rows the "
                    "same columns, with NaN for what is missing and quotes round a number that has a comma."
                )
            if len(row) < width:
                short += [line] * any(map(str.strip, row))
                row = row + [""] * width
            lines.append(line)
            for c, column in cells.items():
                column.append(row[c])
        self.check_short(short, lines[-1] if lines else 0, notes)
        mark = self.mark(cells, wanted)
        if mark is None:
            raise InputError(
                f"{self.label}: a number such as 1,234 or 1.234 could hold decimals or thousands. "
                "Give --decimal , or --decimal ."
            )
        columns: Columns = {c: pd.Categorical(cells[c]) for c in wanted.texts}
        return columns | {
            c: self.numbers(cells[c], mark, lines, layout.names[c].text) for c in wanted.places + wanted.numbers
        }

    def check_short(self, short: list[int], last: int, notes: list[str]) -> None:
        """Called with the lines that have too few cells."""

    def mark(self, cells: dict[int, list[str]], wanted: Wanted) -> str | None:
        places, others = (itertools.chain.from_iterable(cells[c] for c in group) for group in wanted[:2])
        return self.options.decimal or decimal_mark(places, others, self.delimiter)

    def numbers(self, cells: list[str], mark: str, lines: Sequence[int], name: str) -> np.ndarray:
        values = [parse_number(cell, mark) for cell in cells]
        if None in values:
            k = values.index(None)
            raise InputError(
                f"{self.label}, line {lines[k]}: {cells[k][:60]!r} in column {name!r} is not a number. "
                f"Write it as in 1234{mark}5, or leave it empty if it is missing."
            )
        return np.array(values, float)


class Delimited(Table):
    """A text file. A regular one goes through pandas's parser, and any surprise sends it the careful way."""

    delimiter: str

    def __init__(self, path: Path, options: ReadOptions, lines: list[str], delimiter: str, guessed: bool) -> None:
        super().__init__(path, options)
        self.path, self.delimiter, self.guessed, self.ended = path, delimiter, guessed, True
        self.starts, self.head = [0], []
        for line, row in self._split(lines, 0, strict=False):
            self.starts.append(line)
            self.head.append(row)

    def rows(self, first: int) -> Iterator[tuple[int, Row]]:
        with TextFile(self.path, self.options.encoding) as file:
            yield from self._split(itertools.islice(file, self.starts[first], None), self.starts[first], strict=True)
            self.ended = file.ended

    def check_short(self, short: list[int], last: int, notes: list[str]) -> None:
        if short and short[-1] == last and not self.ended:
            raise InputError(
                f"{self.label} is cut short in its last line, {last}. Remove that line, or copy the file again."
            )
        if short:
            notes.append(
                f"{len(short):,} row(s) end early, the first in line {short[0]}. Their last cells count as missing."
            )

    def load(self, layout: Layout, wanted: Wanted, notes: list[str]) -> Columns:
        return self._load_regular(layout, wanted) or super().load(layout, wanted, notes)

    def _load_regular(self, layout: Layout, wanted: Wanted) -> Columns | None:
        sample, numeric = [row for row in self.head[layout.first_row :] if row], wanted.places + wanted.numbers
        width = len(sample[0])
        if any(len(row) != width or any(row[len(layout.names) :]) for row in sample) or width < len(layout.names):
            return None
        cells = {c: [row[c] for row in sample] for c in numeric}
        if (mark := self.mark(cells, wanted)) is None or mark == self.delimiter:
            return None
        texts = {c: max(len(row[c].encode()) for row in sample) for c in wanted.texts}
        with TextFile(self.path, self.options.encoding) as file:
            return read_regular(file, self.starts[layout.first_row], self.delimiter, mark, width, numeric, texts)

    def _split(self, lines: Iterable[str], before: int, strict: bool) -> Iterator[tuple[int, Row]]:
        if self.delimiter == " ":  # a unit stays with its name
            lines = (
                re.sub(r" (?=[(\[][^\d])", "", " ".join(line.split())).removeprefix("# " * (not strict))
                for line in lines
            )
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for row in reader:
                yield before + reader.line_num, row
        except csv.Error as error:
            if strict:
                raise InputError(
                    f"{self.label}, line {before + reader.line_num}: {error}. Look for a quote that is not closed."
                ) from None


def text_tables(path: Path, options: ReadOptions) -> Iterator[Delimited]:
    """The file as each delimiter cuts it."""
    with TextFile(path, options.encoding) as file:
        lines: list[str] = []
        while len(lines) < HEAD and (len(lines) < 12 or file.size < 2**20) and (line := file.readline()):
            lines.append(line)
    for delimiter in DELIMITERS:
        yield Delimited(path, options, lines, delimiter, file.guessed)


class Sheet(Table):
    def __init__(self, path: Path, options: ReadOptions, name: str) -> None:
        super().__init__(path, options)
        self.path, self.name = path, name
        self.head = [row for _, row in itertools.islice(self.rows(0), HEAD)]

    def rows(self, first: int) -> Iterator[tuple[int, Row]]:
        with _workbook(self.path) as book:
            sheet = book[self.name]
            sheet.reset_dimensions()  # some programs write wrong ones
            for line, row in enumerate(itertools.islice(sheet.iter_rows(values_only=True), first, 2**20), first + 1):
                cells = [self._text(cell) for cell in row]
                yield line, cells + [""] * (2 - len(cells))

    def _text(self, cell: Any) -> str:
        if isinstance(cell, float):  # in a form that no decimal mark can change
            digits, _, exponent = f"{cell:.16e}".replace(".", "").partition("e")
            return f"{cell:.0f}" if cell % 1 == 0 or not exponent else f"{digits}e{int(exponent) - 16}"
        if isinstance(cell, datetime.timedelta):
            minutes, seconds = divmod(cell.total_seconds(), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return "" if cell is None else str(cell)


def sheets(path: Path, options: ReadOptions) -> dict[str, Table]:
    with _workbook(path) as book:
        names = [sheet.title for sheet in book.worksheets]
    return {name: Sheet(path, options, name) for name in names}


@contextlib.contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl

    with parsing(path, "a workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it drops
        yield openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


class InMemory(Table):
    """A pandas frame. Its index counts as a column."""

    def __init__(self, label: object, frame: pd.DataFrame, options: ReadOptions) -> None:
        super().__init__(label, options)
        index, levels = frame.index, frame.columns.nlevels
        timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
        kept = [k for k, name in enumerate(index.names) if name is not None or timed or levels > 1]
        self.columns = [pd.Series(index.get_level_values(k)) for k in kept] + [column for _, column in frame.items()]
        self.head = []
        for level, title in enumerate(frame.columns.names):
            corner = [title if levels > 1 and not k else None for k in kept]
            self.head.append(
                ["" if cell is None else str(cell) for cell in (*corner, *frame.columns.get_level_values(level))]
            )
        if len(kept):
            own = [str(index.names[k] or ("time" if timed else "frame")) for k in kept]
            if levels == 1:
                self.head[0][: len(kept)] = own
            else:
                self.head.append(own + [""] * frame.shape[1])
        if list(frame.columns) == list(range(frame.shape[1])) and not kept:
            self.head = []
        self.head.append(["0"] * len(self.columns))  # where the numbers begin
        self.sample = [self._texts(column.dropna().iloc[:1]) for column in self.columns]

    def load(self, layout: Layout, wanted: Wanted, notes: list[str]) -> Columns:
        numeric = wanted.places + wanted.numbers
        written = {
            c: self._texts(self.columns[c]) for c in numeric if not pd.api.types.is_numeric_dtype(self.columns[c])
        }
        mark = self.mark({c: written.get(c, []) for c in numeric}, wanted)
        if mark is None:
            raise InputError(f"{self.label} has numbers as text, such as 1,234. Convert them, or give --decimal.")
        columns: Columns = {c: self.columns[c].to_numpy(float, na_value=math.nan) for c in numeric if c not in written}
        columns |= {
            c: self.numbers(cells, mark, range(len(cells)), layout.names[c].text) for c, cells in written.items()
        }
        for c in wanted.texts:
            codes, distinct = pd.factorize(self.columns[c], use_na_sentinel=False)
            columns[c] = pd.Categorical(self._texts(pd.Series(distinct)))[codes]
        return columns

    @staticmethod
    def _texts(column: pd.Series) -> list[str]:
        if pd.api.types.is_timedelta64_dtype(column):
            column = pd.Timestamp(0) + column
        cells = zip(column.tolist(), column.isna().tolist(), strict=True)
        return [
            "" if gone else cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
            for cell, gone in cells
        ]
