"""The compiled cell list of one swarm.

`xy` is (N, 2) in float64. `box` holds the sides of the periodic box, or zeros if there is none. The result is
in compressed rows: particle i's partners are `partners[first[i]:first[i + 1]]`, in no special order.
"""

from typing import NamedTuple

import numpy as np

from torchswarm.jit import jit
from torchswarm.neighbors.grid import grid_shape

_grid_shape = jit(grid_shape)


class Cells(NamedTuple):
    """Particles sorted by table entry: entry e holds the slots from `first[e]` up to `first[e + 1]`."""

    corner: tuple[float, float]
    extent: tuple[float, float]
    counts: tuple[int, int]
    columns: int
    rows: int
    entry: np.ndarray
    first: np.ndarray
    member: np.ndarray
    xy: np.ndarray


@jit
def shortest(offset: float, side: float) -> float:
    """The nearest image along one axis, for an offset of less than one and a half boxes."""
    return offset - side if offset > 0.5 * side else offset + side if offset < -0.5 * side else offset


@jit
def sort_into_cells(xy: np.ndarray, box: np.ndarray, radius: float) -> Cells:
    count = len(xy)
    left, bottom, width, height = 0.0, 0.0, box[0], box[1]
    if box[0] == 0:
        left, bottom, right, top = xy[0, 0], xy[0, 1], xy[0, 0], xy[0, 1]
        for i in range(count):
            left, right = min(left, xy[i, 0]), max(right, xy[i, 0])
            bottom, top = min(bottom, xy[i, 1]), max(top, xy[i, 1])
        width, height = max(right - left, 1e-300), max(top - bottom, 1e-300)
    nx, ny, columns, rows = _grid_shape(width, height, radius, count, 2.3e-16)

    entry, first = np.empty(count, np.int32), np.zeros(columns * rows + 2, np.int32)
    x_scale, y_scale = nx / width, ny / height
    for i in range(count):
        x, y = min(int((xy[i, 0] - left) * x_scale), nx - 1), min(int((xy[i, 1] - bottom) * y_scale), ny - 1)
        if x >= columns or y >= rows:
            x, y = x % columns, y % rows
        entry[i] = y * columns + x
        first[entry[i] + 2] += 1
    for e in range(2, len(first)):
        first[e] += first[e - 1]
    member, ordered = np.empty(count, np.int32), np.empty((count, 2))
    for i in range(count):
        slot = first[entry[i] + 1]
        first[entry[i] + 1] += 1
        member[slot], ordered[slot, 0], ordered[slot, 1] = i, xy[i, 0], xy[i, 1]
    return Cells((left, bottom), (width, height), (nx, ny), columns, rows, entry, first, member, ordered)


@jit
def close_rows(xy: np.ndarray, box: np.ndarray, radius: float, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Each particle's partners within `radius`."""
    first, partners = np.zeros(len(xy) + 1, np.int64), np.empty(16 * len(xy), np.int32)
    while not _fill_rows(xy, box, radius, cells, first, partners):
        partners = np.empty(3 * len(partners), np.int32)
    return first, partners[: first[-1]]


@jit
def _fill_rows(
    xy: np.ndarray, box: np.ndarray, radius: float, cells: Cells, first: np.ndarray, partners: np.ndarray
) -> bool:
    """Returns False if `partners` is too short."""
    columns, rows, found = np.uint32(cells.columns), np.uint32(cells.rows), np.uint64(0)
    entry, slots, member, ordered = cells.entry, cells.first, cells.member, cells.xy  # else counted in the loop
    width, height = (box[0], box[1]) if box[0] > 0 else (np.inf, np.inf)
    for i in range(len(xy)):
        x, y = xy[i, 0], xy[i, 1]
        row = np.uint32(entry[i]) // columns
        column = entry[i] - row * columns
        # Three cells side by side are one run of slots, but two where they straddle the table's edge.
        left, right = max(column - 1, 0), min(column + 2, columns)
        beyond = -1 if columns < 3 or right - left == 3 else columns - 1 if column == 0 else 0
        for up in range(min(rows, 3)):
            other = row + (up if up < 2 else -1)
            base = (other - rows if other >= rows else other + rows if other < 0 else other) * columns
            for run in range(1 if beyond < 0 else 2):
                begin = slots[base + (beyond if run else left)]
                end = slots[base + (beyond + 1 if run else right)]
                if found + (end - begin) >= len(partners):
                    return False
                for slot in range(np.uint32(begin), np.uint32(end)):
                    dx, dy = abs(ordered[slot, 0] - x), abs(ordered[slot, 1] - y)
                    dx, dy = min(dx, width - dx), min(dy, height - dy)
                    partners[found] = member[slot]  # written always and kept sometimes: no branch
                    found += np.uint64((dx * dx + dy * dy <= radius * radius) & (member[slot] != i))
        first[i + 1] = found
    return True
