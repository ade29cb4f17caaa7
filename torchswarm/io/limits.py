"""Limits far above real use, so that a faulty or hostile file is refused before it fills the memory."""

from __future__ import annotations

from pathlib import Path

from torchswarm.errors import InputError

MOST_CELLS = 200_000_000
"""Frames × individuals. That is 3.2 GB of positions."""
MOST_BYTES = 4 * 2**30
"""Of one array."""
LONGEST_LINE = 2**24
DEEPEST = 30
"""Levels of nesting in YAML, JSON, HDF5, MATLAB structures and pickles."""
LARGEST_SETTINGS = 2**20
"""The bytes of a config or of a JSON file."""


def check_cells(label: object, frames: int, individuals: int, rows: int) -> None:
    """A recording may be at most a hundred times as large as its rows, unless it is small."""
    if frames * individuals > min(MOST_CELLS, 5_000_000 + 100 * rows):
        raise InputError(
            f"{label} has {rows:,} positions in {frames:,} frames of {individuals:,} individuals, which is too "
            "large or "
            "too empty to hold. Check the frame numbers or times, or choose a part with --frames or --individuals."
        )


def most_unpacked(path: Path, most: int = MOST_BYTES, ratio: int = 1100) -> int:
    """The bytes that a file may unpack to: `ratio` times its size and 32 MB more, up to `most`."""
    return min(most, 2**25 + ratio * path.stat().st_size)


def check_unpacked(path: Path, size: int, most: int = MOST_BYTES, ratio: int = 1100) -> None:
    if size > most_unpacked(path, most, ratio):
        raise InputError(
            f"{path} would unpack to {size / 1e6:,.0f} MB or more, which is over the limit. "
            "If it is sound, split it or save it without compression."
        )
