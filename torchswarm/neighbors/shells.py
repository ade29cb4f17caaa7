"""Sums over pairs by their distance, out to a reach that may span the swarm."""

import numpy as np

from torchswarm.compiler.cpu.jit import jit
from torchswarm.neighbors.rows import runs_around, shortest, sort_into_cells

ALL_PAIRS, PER_PARTICLE = 2000**2, 400
"""A frame tries at most so many pairs, or so many for each particle if that is more."""


@jit
def shell_sums(xy: np.ndarray, vectors: np.ndarray, box: np.ndarray, low: float, high: float, bins: int) -> np.ndarray:
    """For equal bins of low < r ≤ high: the number of ordered pairs, and their sums of r and of the dot product.

    `xy` and `vectors` are (D, N). If there are too many pairs to try, they start only from every so many particles, in
    the order of their cells. That sample is spread evenly, and keeps the cost in proportion to N.
    """
    cells, count = sort_into_cells(xy, box, high), xy.shape[1]
    grid, first, runs = cells.grid, cells.first, np.empty(36, np.int64)
    place, value = np.zeros((count, 3)), np.zeros((count, 3))
    for slot in range(count):
        for axis in range(len(box)):
            place[slot, axis], value[slot, axis] = xy[axis, cells.member[slot]], vectors[axis, cells.member[slot]]
    tried = 0
    for entry in range(len(first) - 1):
        row, layer = divmod(entry // grid.columns, grid.layers)
        for run in range(runs_around(first, grid, row, layer, entry % grid.columns, entry % grid.columns, runs)):
            tried += (runs[2 * run + 1] - runs[2 * run]) * (np.int64(first[entry + 1]) - np.int64(first[entry]))
    sums, per_length = np.zeros((bins, 3)), bins / (high - low)
    for i in range(0, count, 1 + (tried - 1) // max(ALL_PAIRS, PER_PARTICLE * count)):
        line, column = divmod(np.int64(cells.entry[cells.member[i]]), grid.columns)
        for run in range(runs_around(first, grid, line // grid.layers, line % grid.layers, column, column, runs)):
            for j in range(np.uint64(runs[2 * run]), np.uint64(runs[2 * run + 1])):
                x, y = shortest(place[j, 0] - place[i, 0], box[0]), shortest(place[j, 1] - place[i, 1], box[1])
                z = shortest(place[j, 2] - place[i, 2], box[-1])
                distance = np.sqrt(x * x + y * y + z * z)
                if low < distance <= high:
                    shell = np.uint64(min(bins - 1, max(0, int(np.ceil((distance - low) * per_length)) - 1)))
                    sums[shell, 0] += 1
                    sums[shell, 1] += distance
                    sums[shell, 2] += value[i, 0] * value[j, 0] + value[i, 1] * value[j, 1] + value[i, 2] * value[j, 2]
    return sums
