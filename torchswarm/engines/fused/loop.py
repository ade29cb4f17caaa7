"""The Numba loop over the steps of one replica. It knows no law: it keeps the list and calls the kernels."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from torchswarm.engines.fused.layout import ANCHOR_X, COUNT, LANES, STEP, TILE, X
from torchswarm.engines.step import best_skin
from torchswarm.neighbors.rows import Cells, close_rows, runs_around, sort_into_cells
from torchswarm.neighbors.voronoi import voronoi_rows
from torchswarm.simd.jit import jit, vector_code
from torchswarm.simd.lanes import Writer

TILED, LISTED, VORONOI = range(3)
SEARCH_COST = 25.0
_best_skin = jit(best_skin)


@vector_code(1, types.float64)
def _call(code: Writer, address: Any, *arrays: Any) -> Any:
    """Call the kernel at `address`."""
    kernel = ir.FunctionType(ir.DoubleType(), [array.type for array in arrays])
    return code.builder.call(code.builder.inttoptr(address, kernel.as_pointer()), arrays)


@jit
def run_steps(
    kernels: tuple[int, int, int],
    rows: np.ndarray,
    numbers: np.ndarray,
    counters: np.ndarray,
    search: int,
    box: np.ndarray,
    reach: float,
    skin: float,
    rounding: float,
    steps: int,
    marks: np.ndarray,
    frames: np.ndarray,
) -> tuple[int, float]:
    """Advance `rows`, and fill one of `frames` after each count of steps in `marks`.

    Returns the steps that were sound, and the skin to go on with.
    """
    publish, interact, move = kernels
    count = counters[COUNT]
    xy = np.empty((2, count))
    table, starts = np.empty(0, np.int32), np.empty(0, np.int64)
    _call((publish, rows, numbers, counters, table, starts))
    moved, age, kept = np.inf, 0, 0
    for taken in range(steps):
        if search != LISTED or moved >= 0.25 * skin * skin:
            for axis in range(2):
                for i in range(count):
                    xy[axis, i] = rows[X + axis, i]
            # The kernel measures in the run's precision, and may round a pair into range.
            radius = reach + min(8 * rounding * (reach + max(box[0], box[1])), reach)
            if search == TILED:
                cells = sort_into_cells(xy, box, radius)
                table, starts = cells.member, _tiles(cells)
            elif search == VORONOI:
                table, starts = _tabulate(*voronoi_rows(xy, box, reach))
            else:
                skin, age = _best_skin(reach, np.sqrt(moved) / age, SEARCH_COST) if age else skin, 0
                for axis in range(2):
                    for i in range(count):
                        rows[ANCHOR_X + axis, i] = rows[X + axis, i]
                table, starts = _tabulate(*close_rows(xy, box, radius + skin, sort_into_cells(xy, box, radius + skin)))
        _call((interact, rows, numbers, counters, table, starts))
        moved = _call((move, rows, numbers, counters, table, starts))
        if moved == np.inf:
            return taken, skin
        counters[STEP] += 1
        age += 1
        if kept < len(marks) and marks[kept] == taken + 1:
            for row in range(frames.shape[1]):
                for i in range(count):
                    frames[kept, row, i] = rows[row, i]
            kept += 1
    return steps, skin


@jit
def _tiles(cells: Cells) -> np.ndarray:
    """Cut each row of cells into tiles, as `layout` describes."""
    first, member, entry, columns = cells.first, cells.member, cells.entry, cells.columns
    tiles, count = np.empty(1 + (len(entry) // LANES + cells.rows) * TILE, np.int64), 0
    runs = np.empty(TILE - 3, np.int64)
    for row in range(cells.rows):
        end = np.int64(first[(row + 1) * columns])
        for slot in range(first[row * columns], end, LANES):
            last, at = min(slot + LANES, int(end)) - 1, 1 + count * TILE
            left, right = entry[member[slot]] - row * columns, entry[member[last]] - row * columns
            tiles[at], tiles[at + 1] = slot, last
            tiles[at + 2] = runs_around(first, columns, cells.rows, row, left, right, runs)
            for k in range(2 * tiles[at + 2]):
                tiles[at + 3 + k] = runs[k]
            count += 1
    tiles[0] = count
    return tiles


@jit
def _tabulate(first: np.ndarray, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compressed rows as the table of `layout`. Entering each j in its partners' lists, in turn, sorts them."""
    count = len(first) - 1
    blocks = (count + LANES - 1) // LANES
    starts = np.zeros(blocks + 1, np.int64)
    for block in range(blocks):
        longest = 0
        for i in range(block * LANES, min(count, (block + 1) * LANES)):
            longest = max(longest, first[i + 1] - first[i])
        starts[block + 1] = starts[block] + longest * LANES
    table, free = np.empty(starts[-1], np.int32), np.empty(blocks * LANES, np.uint64)
    for block in range(blocks):
        for lane in range(LANES):
            free[block * LANES + lane] = starts[block] + lane
        for column in range(starts[block], starts[block + 1], LANES):
            for lane in range(LANES):
                table[np.uint64(column + lane)] = block * LANES + lane
    for j in range(count):
        for slot in range(np.uint64(first[j]), np.uint64(first[j + 1])):
            partner = np.uint32(partners[slot])
            table[free[partner]] = j
            free[partner] += np.uint64(LANES)
    return table, starts
