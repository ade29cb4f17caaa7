"""The compiled cell list of one swarm.

`xy` is (2, N) in float64. `box` holds the sides of the periodic box, or zeros if there is none. The result is
in compressed rows: particle i's partners are `partners[first[i]:first[i + 1]]`, in no special order.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from torchswarm.compiler.cpu.jit import jit, vector_code
from torchswarm.compiler.cpu.lanes import I32, I64, Lanes, Writer
from torchswarm.neighbors.grid import grid_shape

SCAN = 16
"""Slots are read this many at a time, so arrays of slots have as many to spare at their end."""

_grid_shape = jit(grid_shape)


class Grid(NamedTuple):
    """`counts` cells across the `extent`, folded onto a table of so many `columns` and `rows`."""

    corner: tuple[float, float]
    extent: tuple[float, float]
    counts: tuple[int, int]
    columns: int
    rows: int


class Cells(NamedTuple):
    """Particles sorted by table entry: entry e holds the slots from `first[e]` up to `first[e + 1]`."""

    grid: Grid
    entry: np.ndarray
    first: np.ndarray
    member: np.ndarray


@jit
def shortest(offset: float, side: float) -> float:
    """The nearest image along one axis, for an offset of less than one and a half boxes."""
    return offset - side if offset > 0.5 * side else offset + side if offset < -0.5 * side else offset


@jit
def sort_into_cells(xy: np.ndarray, box: np.ndarray, radius: float) -> Cells:
    grid, entry = grid_of(xy[0], xy[1], box, radius), np.empty(xy.shape[1], np.uint32)
    find_entries(grid, xy[0], xy[1], entry)
    return sort_entries(grid, entry, 0, grid.rows)


@jit
def grid_of(x: np.ndarray, y: np.ndarray, box: np.ndarray, radius: float) -> Grid:
    left, bottom, width, height = 0.0, 0.0, box[0], box[1]
    if box[0] == 0:
        left, bottom, right, top = np.float64(x[0]), np.float64(y[0]), np.float64(x[0]), np.float64(y[0])
        for i in range(len(x) if radius < np.inf else 1):
            left, right, bottom, top = min(left, x[i]), max(right, x[i]), min(bottom, y[i]), max(top, y[i])
        width, height = (max(right - left, 1e-300), max(top - bottom, 1e-300)) if radius < np.inf else (np.inf, np.inf)
    nx, ny, columns, rows = _grid_shape(width, height, radius, len(x), 2.3e-16)
    return Grid((left, bottom), (width, height), (nx, ny), columns, rows)


@jit
def find_entries(grid: Grid, x: np.ndarray, y: np.ndarray, entry: np.ndarray) -> None:
    (left, bottom), (nx, ny), columns, rows = grid.corner, grid.counts, grid.columns, grid.rows
    x_scale, y_scale = nx / grid.extent[0], ny / grid.extent[1]
    for i in range(len(x)):  # in floating point throughout, which vectorises
        column = min(np.floor((x[i] - left) * x_scale), nx - 1.0)
        row = min(np.floor((y[i] - bottom) * y_scale), ny - 1.0)
        column -= columns * np.floor((column + 0.5) * (1 / columns))
        row -= rows * np.floor((row + 0.5) * (1 / rows))
        entry[i] = np.int32(row * columns + column)


@jit
def sort_entries(grid: Grid, entry: np.ndarray, low: int, high: int) -> Cells:
    """Sort the particles in the table's rows from `low` up to `high`, and in the row on either side."""
    size, span = grid.columns * grid.rows, np.uint32(min(high - low + 2, grid.rows) * grid.columns)
    begin = np.uint32((low - 1) % grid.rows * grid.columns if span < size else 0)
    wrapped = np.uint32(max(0, int(begin) + int(span) - size))
    first, total = np.zeros(size + 1, np.uint32), np.uint32(0)
    for i in range(len(entry)):
        if np.uint32(entry[i] - begin) < span or entry[i] < wrapped:
            first[entry[i]] += 1
    for e in range(len(first)):
        total += first[e]
        first[e] = total
    member = np.empty(total + SCAN, np.int32)
    member[total:] = 0
    for i in range(len(entry) - 1, -1, -1):
        if np.uint32(entry[i] - begin) < span or entry[i] < wrapped:
            first[entry[i]] -= 1
            member[first[entry[i]]] = i
    return Cells(grid, entry, first, member)


@jit
def cells_around(grid: Grid, x: float, y: float, size: float) -> tuple[int, int, int, int]:
    """The first column and the number of columns that cover a circle, and the same for rows. Both wrap round."""
    columns = _span(x - grid.corner[0], size, grid.extent[0], grid.counts[0], grid.columns)
    return *columns, *_span(y - grid.corner[1], size, grid.extent[1], grid.counts[1], grid.rows)


@jit
def _span(center: float, size: float, extent: float, cells: int, entries: int) -> tuple[int, int]:
    low, high = np.floor((center - size) / extent * cells - 1e-6), np.floor((center + size) / extent * cells + 1e-6)
    return (int(low), int(high - low) + 1) if high - low + 1 < entries and abs(low) < 1e15 else (0, entries)


@jit
def runs_around(first: np.ndarray, columns: int, rows: int, row: int, left: int, right: int, runs: np.ndarray) -> int:
    """Find the slots in and around the entries from column `left` to `right` of one row.

    They are up to six runs. Writes the begin and end of each into `runs`, and returns how many there are.
    """
    whole = right - left + 3 >= columns
    low, high = (0, columns) if whole else (max(left - 1, 0), min(right + 2, columns))
    beyond = -1 if whole else columns - 1 if left == 0 else 0 if right == columns - 1 else -1
    found = 0
    for other in (row, row + 1 if row + 1 < rows else 0, row - 1 if row else rows - 1):
        base = other * columns
        runs[2 * found], runs[2 * found + 1] = first[np.uint64(base + low)], first[np.uint64(base + high)]
        found += 1
        if beyond >= 0:
            runs[2 * found], runs[2 * found + 1] = first[base + beyond], first[base + beyond + 1]
            found += 1
    return found * min(rows, 3) // 3  # in a table one or two high, the row below is also the one above


@jit
def close_rows(xy: np.ndarray, box: np.ndarray, radius: float, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Each particle's partners within `radius`."""
    count, member = xy.shape[1], cells.member
    x, y = np.empty(len(member)), np.empty(len(member))
    for slot in range(len(member)):
        x[slot], y[slot] = xy[0, np.uint32(member[slot])], xy[1, np.uint32(member[slot])]
    width, height = (box[0], box[1]) if box[0] > 0 else (np.inf, np.inf)
    entry, slots, columns, runs = cells.entry, cells.first, np.uint32(cells.grid.columns), np.empty(12, np.int64)
    first, capacity = np.zeros(count + 1, np.int64), 32 * count
    while True:
        partners, found = np.empty(capacity + SCAN, np.int32), 0
        for i in range(count):
            row = np.int64(entry[i] // columns)
            column = entry[i] - row * columns
            for run in range(runs_around(slots, cells.grid.columns, cells.grid.rows, row, column, column, runs)):
                end = runs[2 * run + 1]
                for slot in range(runs[2 * run], end, SCAN):
                    around = xy[0, i], xy[1, i], width, height, radius
                    found += _scan((x, y, member, slot, end, i, partners, min(found, capacity), *around))
            first[i + 1] = found
        if found <= capacity:
            return first, partners[:found]
        capacity = found


@vector_code(SCAN, types.int64)
def _scan(
    code: Writer, x: Any, y: Any, member: Any, slot: Any, end: Any, i: Any, out: Any, at: Any, *around: Any
) -> Any:
    """Write to `out` the members of the next slots that are within the radius and are not i. Returns their number."""
    center_x, center_y, width, height, radius = map(code.spread, around)
    dx, dy = abs(code.read(x, slot) - center_x), abs(code.read(y, slot) - center_y)
    dx, dy = dx.clamp(max=width - dx), dy.clamp(max=height - dy)
    members, builder = code.read(member, slot), code.builder
    left = code.spread(builder.trunc(builder.sub(end, slot), I32))
    keep = (dx * dx + dy * dy <= radius * radius) & (code.count_from(I32(0)) < left)
    keep = (keep & (members != code.spread(builder.trunc(i, I32)))).value
    kind = members.value.type
    code.write(
        out,
        at,
        Lanes(code, code.intrinsic("experimental.vector.compress", kind, members.value, keep, kind(None))),
    )
    return builder.zext(builder.ctpop(builder.bitcast(keep, ir.IntType(SCAN))), I64)
