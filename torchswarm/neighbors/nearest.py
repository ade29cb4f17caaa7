"""The k nearest neighbours, by balls on the cell list that double until they hold enough."""

import numpy as np

from torchswarm.compiler.cpu.jit import jit
from torchswarm.neighbors.rows import cells_along, shortest, sort_into_cells


@jit
def nearest_rows(
    xy: np.ndarray, box: np.ndarray, radius: float, begin: int, end: int, wanted: int
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest within `radius`, as `close_rows` gives them. A tie goes to the lower index."""
    count, planar = xy.shape[1], len(box) == 2
    width, height, depth = (box[0], box[1], box[-1]) if box[0] > 0 else (np.ptp(xy[0]), np.ptp(xy[1]), np.ptp(xy[-1]))
    share, wanted = (wanted + 1) / count, min(wanted, count - 1)
    usual = max(np.sqrt(0.5 * share * width * height), share * max(width, height), 1e-100)
    if not planar:
        usual = max(usual, np.cbrt(0.4 * share * width * height * depth), share * depth)
    usual = min(usual, radius)
    cells = sort_into_cells(xy, box, usual)
    grid, first, partners = cells.grid, np.zeros(count + 1, np.int64), np.empty(count * wanted + 1, np.int32)
    squares = np.empty(wanted + 1)
    for i in range(begin, end):
        size, best = usual, partners[first[i] :]
        while True:
            left, columns = cells_along(grid, 0, xy[0, i], size)
            bottom, rows = cells_along(grid, 1, xy[1, i], size)
            back, layers = (0, 1) if planar else cells_along(grid, 2, xy[2, i], size)
            size, found = radius if (columns, rows, layers) == (grid.columns, grid.rows, grid.layers) else size, 0
            for row, layer, column in np.ndindex(rows, layers, columns):
                line = (bottom + row) % grid.rows * grid.layers + (0 if planar else (back + layer) % grid.layers)
                entry = line * grid.columns + (left + column) % grid.columns
                for j in cells.member[cells.first[entry] : cells.first[entry + 1]]:
                    square = shortest(xy[0, j] - xy[0, i], box[0]) ** 2 + shortest(xy[1, j] - xy[1, i], box[1]) ** 2
                    if not planar:
                        square += shortest(xy[2, j] - xy[2, i], box[2]) ** 2
                    if j != i and square <= size * size:
                        at, found = found, min(found + 1, wanted)
                        while at > 0 and (square, j) < (squares[at - 1], best[at - 1]):
                            squares[at], best[at], at = squares[at - 1], best[at - 1], at - 1
                        squares[at], best[at] = square, j
            if found == wanted or size >= radius:
                break
            size = min(2 * size, radius)
        first[i + 1] = first[i] + found
    for i in range(end, count):
        first[i + 1] = first[end]
    return first, partners[: first[count]]
