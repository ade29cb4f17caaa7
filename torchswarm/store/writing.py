"""Write files so that a crash leaves the old one or the new one, and never half of either."""

from __future__ import annotations

import contextlib
import csv
import glob
import json
import math
import os
import re
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchswarm.errors import InputError

FORMAT_VERSION = 1
FORMULA = re.compile(r"'*[=+\-@\t\r]")
"""How a cell begins that a spreadsheet would run."""


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which then takes the place of `path`."""
    partial = path.with_name(f".{os.getpid()}-{threading.get_ident()}.partial{path.suffix}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file)
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """`replacing` for a file that the user has named."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            partial.touch()  # another program, such as ffmpeg, would not say plainly why it cannot
            yield partial
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}. Choose another place.") from None


def check_target(path: Path, endings: Sequence[str], overwrite: bool) -> None:
    if path.suffix.lower() not in endings:
        raise InputError(f"cannot tell the format of {path}. End its name in {' or '.join(endings)}.")
    if path.is_dir() or (path.exists() and not overwrite):
        remedy = "Choose another name" + ", or pass --overwrite" * (not path.is_dir())
        raise InputError(f"{path} already exists. {remedy}.")


def spare_input(target: Path, source: Path) -> None:
    """Refuse to write over the file `source`, a file that fits that pattern, or a file of tracks in that folder."""
    read = [source] if source.exists() else map(Path, glob.glob(str(source)))
    if (source / "provenance.json").is_file():  # a run, beside whose own files an export may lie
        read = [source / "trajectory", source / "observables.csv"]
    folders = target.resolve().parents if target.suffix.lower() in (".csv", ".gsd") else ()
    if target.exists() and any(one.exists() and (target.samefile(one) or one.resolve() in folders) for one in read):
        raise InputError(f"{target} would be replaced, and it is a part of the input {source}. Choose another name.")


def write_text(path: Path, text: str) -> None:
    """With the text's own line ends. Windows would add a second carriage return to those of a CSV table."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_table(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(cell, row) for row in rows)


def cell(value: Any) -> str:
    """What is unknown is empty. An apostrophe keeps a spreadsheet from running a text as a formula."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.12g}"
    text = "" if value is None else str(value)
    return f"'{text}" if FORMULA.match(text) and not re.fullmatch(r"-\d+", text) else text


def to_json(content: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None), indent=2) + "\n"


def save(path: Path, content: Mapping[str, Any]) -> None:
    """Plain values and tensors, with the format's version."""
    with replacing(path) as partial, partial.open("wb") as file:
        try:
            torch.save({"format_version": FORMAT_VERSION, **content}, file)
        except RuntimeError as error:  # torch hides a full disk behind an error of its own
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def load(path: Path, remedy: str) -> dict[str, Any]:
    try:
        stored = torch.load(path, "cpu", weights_only=True)
        version = stored["format_version"]
    except Exception:  # torch raises anything at a damaged file
        raise InputError(f"{path} is missing or damaged. {remedy}") from None
    check_version(path, version)
    return stored


def check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer torchswarm. Upgrade to open it.")
