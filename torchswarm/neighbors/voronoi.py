"""Exact Voronoi neighbours within a radius, without building the tessellation.

Two particles are neighbours if some circle through both is empty. The centres of those circles lie on the
pair's bisector, at d/2 + t·d⊥/2. A third particle at q is outside the circle if t·(d × q) < q·(q − d), which
bounds t from one side. Particles nearby usually settle the matter. If the smallest circle that they allow
reaches beyond them, the cell list is asked whether it is empty, so distant particles and images count too.
"""

import numpy as np

from torchswarm.jit import jit
from torchswarm.neighbors.rows import Cells, close_rows, shortest, sort_into_cells

TOUCH = 1e-10
"""A shared edge shorter than this, relative to the pair's distance, is a point: as in a square lattice."""


@jit
def voronoi_rows(xy: np.ndarray, box: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Each particle's Voronoi neighbours within `radius`, in the format of `close_rows`."""
    cells = sort_into_cells(xy, box, radius)
    near_first, near = close_rows(xy, box, radius, cells)
    first, partners = np.zeros(len(xy) + 1, np.int64), np.empty(len(near), np.int32)
    qx, qy = np.empty(len(xy)), np.empty(len(xy))
    for i in range(len(xy)):
        row, found = near[near_first[i] : near_first[i + 1]], first[i]
        for k in range(len(row)):
            qx[k], qy[k] = shortest(xy[row[k], 0] - xy[i, 0], box[0]), shortest(xy[row[k], 1] - xy[i, 1], box[1])
        for k in range(len(row)):
            j, linked = row[k], False
            if j < i:  # decided once for both, so that rounding cannot make the graph one-sided
                for slot in range(first[j], first[j + 1]):
                    linked |= partners[slot] == i
            else:
                low, high = _allowed(qx[k], qy[k], qx, qy, len(row))
                t = low + TOUCH if low > -TOUCH else min(high - TOUCH, 0.0)
                known = (qx[k] ** 2 + qy[k] ** 2) * (1.0 + t * t) < radius * radius
                linked = high - low > 2 * TOUCH and (known or _empty(xy[i], qx[k], qy[k], t, box, cells))
            partners[found] = j
            found += linked
        first[i + 1] = found
    return first, partners[: first[-1]]


@jit
def _allowed(dx: float, dy: float, qx: np.ndarray, qy: np.ndarray, count: int) -> tuple[float, float]:
    """The interval of t in which none of the points q lies in the circle."""
    low, high = -np.inf, np.inf
    for k in range(count):
        side, power = dx * qy[k] - dy * qx[k], qx[k] * (qx[k] - dx) + qy[k] * (qy[k] - dy)
        bound = power / side
        between = side == 0 and power < 0  # on the segment itself, so inside every circle
        high = min(high, bound if side > 0 else -np.inf if between else np.inf)
        low = max(low, bound if side < 0 else -np.inf)
    return low, high


@jit
def _empty(origin: np.ndarray, dx: float, dy: float, t: float, box: np.ndarray, cells: Cells) -> bool:
    """Whether the circle at t, through `origin` and `origin + d`, holds no particle and no image of one."""
    cx, cy = 0.5 * (dx - t * dy), 0.5 * (dy + t * dx)
    size = np.sqrt(cx * cx + cy * cy)
    left, columns = _span(origin[0] + cx - cells.corner[0], size, cells.extent[0], cells.counts[0], cells.columns)
    bottom, rows = _span(origin[1] + cy - cells.corner[1], size, cells.extent[1], cells.counts[1], cells.rows)
    for row in range(bottom, bottom + rows):
        for column in range(left, left + columns):
            entry = row % cells.rows * cells.columns + column % cells.columns
            for slot in range(cells.first[entry], cells.first[entry + 1]):
                x = shortest(cells.xy[slot, 0] - origin[0], box[0])
                y = shortest(cells.xy[slot, 1] - origin[1], box[1])
                if box[0] > 0:  # if any image is in the circle, the one nearest to its centre is
                    x, y = x + box[0] * np.rint((cx - x) / box[0]), y + box[1] * np.rint((cy - y) / box[1])
                side = dx * y - dy * x
                if side * t > 0 and x * (x - dx) + y * (y - dy) < t * side:
                    return False
    return True


@jit
def _span(center: float, size: float, extent: float, cells: int, entries: int) -> tuple[int, int]:
    """The first cell, and the number of table entries, that cover center ± size along one axis."""
    low, high = np.floor((center - size) / extent * cells - 1e-6), np.floor((center + size) / extent * cells + 1e-6)
    return (0, entries) if high - low + 1 >= entries or abs(low) > 1e15 else (int(low), int(high - low) + 1)
