"""What makes a function the reader of a format."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from torchswarm.errors import parsing
from torchswarm.io.options import ReadOptions
from torchswarm.io.tracks import Tracks

Reader = Callable[[Path, ReadOptions], Tracks]


class Format(NamedTuple):
    """The fields are the arguments of `file_format`, and the function that it decorates."""

    name: str
    recognises: Callable[[Path], bool]
    suffixes: Sequence[str]
    reader: Reader

    def read(self, path: Path, options: ReadOptions) -> Tracks:
        with parsing(path, self.name):
            return self.reader(path, options)


FORMATS: dict[str, Format] = {}


def file_format(
    name: str, recognises: Callable[[Path], bool], suffixes: Sequence[str] = ()
) -> Callable[[Reader], Reader]:
    """Register a function that turns a file and the user's `ReadOptions` into `Tracks`.

    `recognises` says from its content whether a file is of this format, and must accept no file of another.
    `suffixes` are the endings by which such files are picked out of a folder. Whatever the reader raises at a damaged
    file reaches the user as an `InputError`.
    """

    def register(reader: Reader) -> Reader:
        FORMATS[name] = Format(name, recognises, suffixes, reader)
        return reader

    return register
