"""Searches in many frames at once, for observables. Missing particles are NaN."""

import numpy as np
import torch
from torch import Tensor

from torchswarm.neighbors.graph import periodic_box
from torchswarm.neighbors.rows import close_rows, sort_into_cells
from torchswarm.simd.jit import jit
from torchswarm.space import Periodic, Space

FEW = 1000
"""Up to this many particles, trying all pairs is faster than building a k-d tree."""


def nearest_neighbor(position: Tensor, space: Space) -> Tensor:
    """For (F, N, 2), the index (F, N) of the nearest other particle in the frame; −1 if missing or alone."""
    search = _by_all_pairs if position.shape[1] <= FEW else _by_tree
    return torch.from_numpy(search(wrapped_points(position, space), periodic_box(space))).to(position.device)


def count_pairs(position: Tensor, radius: float, space: Space) -> np.ndarray:
    """For (F, N, 2), the number (F,) of ordered pairs within `radius`."""
    count = _count_all_pairs if position.shape[1] <= FEW // 4 else _count_pairs
    return count(wrapped_points(position, space), periodic_box(space), float(radius))


def wrapped_points(position: Tensor, space: Space) -> np.ndarray:
    """Positions as the compiled searches take them."""
    points = position.detach().cpu().double().contiguous()
    outside = isinstance(space, Periodic) and ((points < 0) | (points >= points.new_tensor(space.size))).any()
    return (space.wrap(points)[0] if outside and isinstance(space, Periodic) else points).numpy()


@jit
def _squared_distance(dx: float, dy: float, width: float, height: float) -> float:
    dx, dy = min(abs(dx), width - abs(dx)), min(abs(dy), height - abs(dy))
    return dx * dx + dy * dy


@jit
def _count_all_pairs(points: np.ndarray, box: np.ndarray, radius: float) -> np.ndarray:
    width, height = (box[0], box[1]) if box[0] > 0 else (np.inf, np.inf)
    counts = np.zeros(len(points), np.int64)
    for frame in range(len(points)):
        x, y, total = points[frame, :, 0].copy(), points[frame, :, 1].copy(), 0
        for j in range(len(x)):
            other_x, other_y = x[j], y[j]
            for i in range(len(x)):
                total += (_squared_distance(x[i] - other_x, y[i] - other_y, width, height) <= radius**2) & (i != j)
        counts[frame] = total
    return counts


@jit
def _count_pairs(points: np.ndarray, box: np.ndarray, radius: float) -> np.ndarray:
    counts, xy = np.zeros(len(points), np.int64), np.empty((2, points.shape[1]))
    for frame in range(len(points)):
        known = 0
        for x, y in points[frame]:
            xy[0, known], xy[1, known] = x, y
            known += not np.isnan(x + y)
        if known:
            present = np.ascontiguousarray(xy[:, :known])
            counts[frame] = close_rows(present, box, radius, sort_into_cells(present, box, radius))[0][-1]
    return counts


@jit
def _by_all_pairs(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    frames, count, _ = points.shape
    width, height = (box[0], box[1]) if box[0] > 0 else (np.inf, np.inf)
    nearest, best = np.full((frames, count), -1), np.empty(count)
    for frame in range(frames):
        x, y, found = points[frame, :, 0].copy(), points[frame, :, 1].copy(), nearest[frame]
        best[:] = np.inf
        for j in range(count):
            other_x, other_y = x[j], y[j]
            for i in range(count):  # vectorises; a NaN is never closer
                squared = _squared_distance(x[i] - other_x, y[i] - other_y, width, height)
                if (squared < best[i]) & (i != j):
                    best[i], found[i] = squared, j
    return nearest


def _by_tree(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    from scipy.spatial import cKDTree

    nearest = np.full(points.shape[:2], -1)
    for found, frame in zip(nearest, points, strict=True):
        (index,) = np.nonzero(~np.isnan(frame).any(-1))
        if len(index) > 1:
            tree = cKDTree(frame[index], boxsize=box if box.any() else None, balanced_tree=False)
            two = index[tree.query(frame[index], k=2)[1]]
            found[index] = np.where(two[:, 1] == index, two[:, 0], two[:, 1])  # coincident points come in any order
    return nearest
