"""The CUDA kernels. They know no law: they find each particle's neighbours, and call those of `laws`.

A *small* swarm has one block of threads, which takes all the steps of a stretch in one launch. Each particle keeps a
Verlet list, and one whose list overflows tries all the others, so no pair is lost. A *large* swarm is sorted into
cells at each step, and has a thread for each particle. No sum is atomic, so a run repeats exactly.

`grid` holds a replica's real numbers, and `shape` the whole ones of the cell table.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numba import cuda

X, Y, Z = range(3)
"""The first rows, and the entries of `shape`."""
BOX, CORNER, PER_LENGTH, LAST, REACH, SKIN = 0, 3, 6, 9, 12, 13
"""For each of three axes: the periodic box or zero, and the cells' corner, number per length and last index."""
FUNCTIONS = ("fabs", "floor", "rint", "sqrt", "exp", "log", "atan2", "sinpi", "cospi")

Array = Any
device = functools.partial(cuda.jit, device=True)


class Places(NamedTuple):
    """A frame is the first so many `fields` of the rows, and the positions at the last search begin at `anchor`."""

    dimensions: int
    fields: int
    anchor: int


def simulated() -> bool:
    """Whether this is Numba's simulator, which runs the kernels in Python's threads."""
    return bool(cuda.config.ENABLE_CUDASIM)


@functools.cache
def build_kernels(
    source: str, places: Places, double: bool, neighbors: str, nearest: int, small: bool
) -> SimpleNamespace:
    """`run_steps` for a small swarm, and `begin`, `interact` and `move` for a large one."""
    real = np.float64 if double else np.float32
    names = {"math": math, "real": real, "word": np.uint64, "uint32": np.uint32} | _functions(real)
    exec(source, names)  # our own text, written by `laws`
    laws = SimpleNamespace(**{n: device(names[n]) for n in ("add_pair", "move", "publish", "store_sums", "no_sums")})
    search = _search(real, names["floor"], names["rint"], small, places.dimensions)
    dimensions, fields, anchor = places
    add_pair, move, publish, store_sums, no_sums = laws.add_pair, laws.move, laws.publish, laws.store_sums, laws.no_sums
    squared, entry_of, count_runs, run, member = (
        search.squared,
        search.entry_of,
        search.count_runs,
        search.run,
        search.member,
    )
    linked = (
        _voronoi(real, names["sqrt"], names["rint"], search)
        if neighbors == "voronoi"
        else device(lambda rows, grid, shape, first, table, i, j: True)
    )

    last_of = _nearest(real, search, nearest if neighbors == "nearest" else 0)

    @device
    def interact(rows: Array, numbers: Array, grid: Array, shape: Array, first: Array, table: Array, i: int) -> None:
        sums, (farthest, last) = no_sums(), last_of(rows, grid, shape, first, table, i)
        for k in range(count_runs(shape, 1)):
            begin, end, listed = run(rows, grid, shape, first, table, i, 1, k)
            for slot in range(begin, end):
                j = member(table, i, slot, listed)
                square = squared(rows, grid, i, j)
                near = j != i and (square < farthest or (square == farthest and j <= last))
                if near and linked(rows, grid, shape, first, table, min(i, j), max(i, j)):
                    sums = add_pair(rows, numbers, i, j, sums)
        store_sums(rows, i, sums)

    @device
    def finish(
        rows: Array,
        numbers: Array,
        key: Array,
        sound: Array,
        frames: Array,
        b: int,
        i: int,
        step: int,
        taken: int,
        frame: int,
    ) -> None:
        if not move(rows, numbers, i, key[0], key[1], step + taken):
            cuda.atomic.min(sound, b, taken)
        if frame >= 0:
            for row in range(fields):
                frames[b, frame, row, i] = rows[row, i]

    @device
    def relist(rows: Array, grid: Array, first: Array, table: Array, i: int) -> None:
        found, radius = 0, (grid[REACH] + grid[SKIN]) * real(1.0001)
        for j in range(rows.shape[1]):
            if squared(rows, grid, i, j) <= radius * radius:
                if found < table.shape[0]:
                    table[found, i] = j
                found += 1
        first[i] = found
        for axis in range(dimensions):
            rows[anchor + axis, i] = rows[axis, i]

    shortest = search.shortest

    def run_steps(
        rows: Array,
        numbers: Array,
        keys: Array,
        sound: Array,
        frames: Array,
        grid: Array,
        shape: Array,
        first: Array,
        table: Array,
        step: int,
        steps: int,
        mark: int,
        every: int,
    ) -> None:
        b, own, stride = cuda.blockIdx.x, cuda.threadIdx.x, cuda.blockDim.x
        swarm, lengths, stale, frame = rows[b], grid[b], 1, 0
        for i in range(own, swarm.shape[1], stride):
            publish(swarm, i)
        for taken in range(steps):
            if cuda.syncthreads_or(stale):
                for i in range(own, swarm.shape[1], stride):
                    relist(swarm, lengths, first[b], table[b], i)
                cuda.syncthreads()  # Voronoi's test reads the lists of others
            for i in range(own, swarm.shape[1], stride):
                interact(swarm, numbers[b], lengths, shape, first[b], table[b], i)
            cuda.syncthreads()
            stale, due = 0, taken + 1 == mark + frame * every and frame < frames.shape[1] - 1
            for i in range(own, swarm.shape[1], stride):
                finish(swarm, numbers[b], keys[b], sound, frames, b, i, step, taken, frame if due else -1)
                moved = real(0)
                for axis in range(dimensions):
                    gap = shortest(swarm[axis, i] - swarm[anchor + axis, i], lengths[BOX + axis])
                    moved += gap * gap
                if real(4) * moved >= lengths[SKIN] * lengths[SKIN]:
                    stale = 1
            frame += 1 if due else 0

    def begin(rows: Array, grid: Array, shape: Array, entry: Array) -> None:
        b, i = divmod(cuda.grid(1), rows.shape[2])
        if b < rows.shape[0]:
            publish(rows[b], i)
            entry[b, i] = entry_of(rows[b], grid[b], shape, i, 0, 0)

    def interact_all(rows: Array, numbers: Array, grid: Array, shape: Array, first: Array, table: Array) -> None:
        b, slot = divmod(cuda.grid(1), rows.shape[2])
        if b < rows.shape[0]:  # in the order of the cells, so that a warp reads the same neighbours
            interact(rows[b], numbers[b], grid[b], shape, first[b], table[b], table[b, slot])

    def move_all(
        rows: Array,
        numbers: Array,
        keys: Array,
        sound: Array,
        frames: Array,
        grid: Array,
        shape: Array,
        entry: Array,
        step: int,
        taken: int,
        frame: int,
    ) -> None:
        b, i = divmod(cuda.grid(1), rows.shape[2])
        if b < rows.shape[0]:
            finish(rows[b], numbers[b], keys[b], sound, frames, b, i, step, taken, frame)
            entry[b, i] = entry_of(rows[b], grid[b], shape, i, 0, 0)

    kernels = {"run_steps": run_steps} if small else {"begin": begin, "interact": interact_all, "move": move_all}
    return SimpleNamespace(**{name: cuda.jit(kernel) for name, kernel in kernels.items()})


def _functions(real: type) -> dict[str, Callable[..., Any]]:
    if simulated():
        turns = {"sinpi": lambda x: real(np.sin(np.pi * float(x))), "cospi": lambda x: real(np.cos(np.pi * float(x)))}
        return {name: turns.get(name) or getattr(np, name) for name in FUNCTIONS}
    from numba.cuda import libdevice

    return {name: getattr(libdevice, name + "f" * (real is np.float32)) for name in FUNCTIONS}


def _search(real: type, floor: Any, rint: Any, small: bool, dimensions: int) -> SimpleNamespace:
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


def _nearest(real: type, search: SimpleNamespace, wanted: int) -> Any:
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


def _voronoi(real: type, sqrt: Any, rint: Any, search: SimpleNamespace) -> Any:
    """The test of `neighbors.voronoi`, for one pair and in the run's precision."""
    offset, count_runs, run, member = search.offset, search.count_runs, search.run, search.member
    touch, endless = real(1e-10 if real is np.float64 else 1e-5), real(math.inf)

    @device
    def empty(
        rows: Array, grid: Array, shape: Array, first: Array, table: Array, i: int, j: int, t: float, across: float
    ) -> bool:
        dx, dy = offset(rows, grid, i, j)
        cx, cy = real(0.5) * (dx - t * dy), real(0.5) * (dy + t * dx)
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
                x, y = x + right, y + up
                side = x * (y - dy) - y * (x - dx)  # as power, exactly zero for the pair's own ends
                if side * t > real(0) and x * (x - dx) + y * (y - dy) < t * side:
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
                side, power = x * (y - dy) - y * (x - dx), x * (x - dx) + y * (y - dy)
                if x * x + y * y <= grid[REACH] * grid[REACH]:
                    if side > real(0):
                        high = min(high, power / side)
                    elif side < real(0):
                        low = max(low, power / side)
                    elif power < real(0):
                        return False
                    if high < low:
                        return False
        if not high - low > touch + touch:
            return False
        t = max(low + touch, min(high - touch, real(0)))
        width = sqrt((dx * dx + dy * dy) * (real(1) + t * t))
        return width < grid[REACH] or empty(rows, grid, shape, first, table, i, j, t, width)

    return linked
