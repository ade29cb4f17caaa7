"""The Numba loop over the steps of one replica. It knows no law: it keeps the list and calls the kernels."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchswarm.engines.fused.layout import ANCHOR_X, ANCHOR_Y, COUNT, LANES, STEP, X, Y
from torchswarm.engines.step import best_skin
from torchswarm.jit import jit
from torchswarm.neighbors.rows import close_rows, sort_into_cells
from torchswarm.neighbors.voronoi import voronoi_rows

ALL_PAIRS, METRIC, VORONOI = range(3)
SEARCH_COST = 25.0
_best_skin = jit(best_skin)


@intrinsic
def _call(context: Any, address: Any, rows: Any, numbers: Any, counters: Any, table: Any, starts: Any) -> Any:
    """Call the kernel at `address` on the data of five arrays."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        kernel = ir.FunctionType(ir.DoubleType(), [pointer.type for pointer in data])
        return builder.call(builder.inttoptr(arguments[0], kernel.as_pointer()), data)

    return types.float64(address, rows, numbers, counters, table, starts), write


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
    xy = np.empty((count, 2))
    table, starts = np.empty(0, np.int32), np.empty(0, np.int64)
    _call(publish, rows, numbers, counters, table, starts)
    moved, age, kept = np.inf, 0, 0
    for taken in range(steps):
        if search == VORONOI or (search == METRIC and moved >= 0.25 * skin * skin):
            if age:
                skin = _best_skin(reach, np.sqrt(moved) / age, SEARCH_COST)
            largest, age = 0.0, 0
            for i in range(count):
                xy[i, 0] = rows[ANCHOR_X, i] = rows[X, i]
                xy[i, 1] = rows[ANCHOR_Y, i] = rows[Y, i]
                largest = max(largest, abs(xy[i, 0]), abs(xy[i, 1]))
            if search == VORONOI:
                table, starts = _tabulate(*voronoi_rows(xy, box, reach))
            else:
                # The kernel measures in the run's precision, and may round a pair into range.
                radius = reach + skin + min(8 * rounding * (reach + largest), reach)
                table, starts = _tabulate(*close_rows(xy, box, radius, sort_into_cells(xy, box, radius)))
        _call(interact, rows, numbers, counters, table, starts)
        moved = _call(move, rows, numbers, counters, table, starts)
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
            i = np.uint32(partners[slot])
            table[free[i]] = j
            free[i] += np.uint64(LANES)
    return table, starts
