"""The device functions that find a particle's neighbours: in a list or in cells, and the nearest or Voronoi's.

`grid` holds a replica's real numbers, and `shape` the whole ones of its table of cells.
"""

from __future__ import annotations

import functools
import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from numba import cuda

from torchswarm.neighbors import circles

X, Y, Z = range(3)
"""The first rows, and the entries of `shape`."""
BOX, CORNER, PER_LENGTH, LAST, REACH, SKIN = 0, 3, 6, 9, 12, 13
"""For each of three axes: the periodic box or zero, and the cells' corner, number per length and last index."""

Array = Any
device = functools.partial(cuda.jit, device=True)


def searching(real: type, floor: Any, rint: Any, small: bool, dimensions: int) -> SimpleNamespace:
    """The particles within so many `rings` of cells of particle i come in runs of slots, each with its `member`."""

    @device
    def shortest(gap: float, side: float) -> float:
        return gap - side * rint(gap / side) if side > real(0) else gap

    @device
    def offset(rows: Array, grid: Array, i: int, j: int) -> tuple[float, float]:
        return shortest(rows[X, j] - rows[X, i], grid[BOX + X]), shortest(rows[Y, j] - rows[Y, i], grid[BOX + Y])

    @device
    def squared(rows: Array, grid: Array, i: int, j: int) -> float:
        dx, dy = offset(rows, grid, i, j)
        dz = shortest(rows[Z, j] - rows[Z, i], grid[BOX + Z]) if dimensions == 3 else real(0)
        return dx * dx + dy * dy + dz * dz

    @device
    def entry_of(rows: Array, grid: Array, shape: Array, i: int, rings: int, k: int) -> Any:
        """The table's entry for the k-th cell within so many `rings` of particle i."""
        entry, stride = np.int64(0), np.int64(1)
        for axis in range(dimensions):
            cell = min(floor((rows[axis, i] - grid[CORNER + axis]) * grid[PER_LENGTH + axis]), grid[LAST + axis])
            cell = cell if grid[LAST + axis] == real(math.inf) else max(cell, real(0))
            k, shift = divmod(k, min(2 * rings + 1, shape[axis]))
            entry += (np.int64(cell) + shift - rings) % shape[axis] * stride
            stride *= shape[axis]
        return entry

    @device
    def count_runs(shape: Array, rings: int) -> int:
        return min(2 * rings + 1, shape[X]) * min(2 * rings + 1, shape[Y]) * min(2 * rings + 1, shape[Z])

    @device
    def run_of_list(
        rows: Array, grid: Array, shape: Array, first: Array, table: Array, i: int, rings: int, k: int
    ) -> Any:
        listed = rings == 1 and first[i] <= table.shape[0]
        return 0, np.int64(first[i]) if listed else rows.shape[1], listed

    @device
    def run_of_cells(
        rows: Array, grid: Array, shape: Array, first: Array, table: Array, i: int, rings: int, k: int
    ) -> Any:
        entry = entry_of(rows, grid, shape, i, rings, k)
        return first[entry], first[entry + 1], True

    listed_member = device(lambda table, i, slot, listed: np.int64(table[slot, i]) if listed else slot)
    run, member = (
        (run_of_list, listed_member) if small else (run_of_cells, device(lambda table, i, slot, listed: table[slot]))
    )
    return SimpleNamespace(
        shortest=shortest,
        offset=offset,
        squared=squared,
        entry_of=entry_of,
        count_runs=count_runs,
        run=run,
        member=member,
    )


def last_neighbor(real: type, search: SimpleNamespace, wanted: int) -> Any:
    """The squared distance and the index of the last neighbour that counts. If none are `wanted`, the reach."""
    squared, count_runs, run, member = search.squared, search.count_runs, search.run, search.member

    @device
    def last_of(rows: Array, grid: Array, shape: Array, first: Array, table: Array, i: int) -> tuple[Any, Any]:
        limit = grid[REACH] * grid[REACH] * real(1.0001)  # the law decides
        farthest, last = real(-1) if wanted else limit, np.int64(0)
        for _ in range(wanted):  # each pass finds the next, so that no thread needs a list
            best, best_index = limit, np.int64(rows.shape[1])
            for k in range(count_runs(shape, 1)):
                begin, end, listed = run(rows, grid, shape, first, table, i, 1, k)
                for slot in range(begin, end):
                    j = np.int64(member(table, i, slot, listed))
                    square = squared(rows, grid, i, j)
                    later = j != i and (square > farthest or (square == farthest and j > last))
                    if later and (square < best or (square == best and j < best_index)):
                        best, best_index = square, j
            farthest, last = best, best_index
        return farthest, last

    return last_of


def voronoi_test(real: type, sqrt: Any, rint: Any, search: SimpleNamespace) -> Any:
    """The test of `neighbors.circles`, for one pair and in the run's precision."""
    offset, count_runs, run, member = search.offset, search.count_runs, search.run, search.member
    touch, endless = real(circles.TOUCH[64 if real is np.float64 else 32]), real(math.inf)
    side_and_power, has_edge = device(circles.side_and_power), device(circles.has_edge)
    twice_center, intrudes = device(circles.twice_center), device(circles.intrudes)

    @device
    def empty(
        rows: Array, grid: Array, shape: Array, first: Array, table: Array, i: int, j: int, t: float, across: float
    ) -> bool:
        dx, dy = offset(rows, grid, i, j)
        wide, tall = twice_center(dx, dy, t)
        cx, cy = real(0.5) * wide, real(0.5) * tall
        rings = 2 + np.int64(min(across * max(grid[PER_LENGTH + X], grid[PER_LENGTH + Y]), real(1e6)))
        for k in range(count_runs(shape, rings)):
            begin, end, listed = run(rows, grid, shape, first, table, i, rings, k)
            for slot in range(begin, end):
                other = member(table, i, slot, listed)
                x, y = offset(rows, grid, i, other)
                right, up = real(0), real(0)
                width, height = grid[BOX + X], grid[BOX + Y]
                if width > real(0):  # if any image is in the circle, the one nearest to its centre is
                    right, up = width * rint((cx - x) / width), height * rint((cy - y) / height)
                side, power = side_and_power(x + right, y + up, dx, dy)
                if intrudes(side, power, t, real(0)):
                    return False
        return True

    @device
    def linked(rows: Array, grid: Array, shape: Array, first: Array, table: Array, i: int, j: int) -> bool:
        dx, dy = offset(rows, grid, i, j)
        low, high = -endless, endless
        for k in range(count_runs(shape, 1)):
            begin, end, listed = run(rows, grid, shape, first, table, i, 1, k)
            for slot in range(begin, end):
                x, y = offset(rows, grid, i, member(table, i, slot, listed))
                side, power = side_and_power(x, y, dx, dy)
                if x * x + y * y <= grid[REACH] * grid[REACH]:
                    if side > real(0):
                        high = min(high, power / side)
                    elif side < real(0):
                        low = max(low, power / side)
                    elif power < real(0):
                        return False
                    if high < low:
                        return False
        if not has_edge(low, high, touch):
            return False
        t = max(low + touch, min(high - touch, real(0)))
        width = sqrt((dx * dx + dy * dy) * (real(1) + t * t))
        return width < grid[REACH] or empty(rows, grid, shape, first, table, i, j, t, width)

    return linked
