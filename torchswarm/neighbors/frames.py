"""Searches in many frames at once, for observables. Missing particles are NaN."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.autodiff import untransformed
from torchswarm.compiler.cpu.jit import inner, jit
from torchswarm.errors import InputError
from torchswarm.neighbors import mesh
from torchswarm.neighbors.graph import periodic_box
from torchswarm.neighbors.rows import close_rows, sort_into_cells
from torchswarm.space import Periodic, Space

FEW = 1000
"""Up to this many particles, trying all pairs is faster than building a k-d tree."""
PAIRS = 200_000
"""Frames are joined into one graph until it has about this many pairs."""


def nearest_neighbor(position: Tensor, space: Space) -> Tensor:
    """For (F, N, D), the index (F, N) of the nearest other particle in the frame; −1 if missing or alone."""
    search = _by_all_pairs if position.shape[1] <= FEW else _by_tree
    found = untransformed(lambda plain: search(wrapped_points(plain, space), periodic_box(space)), position)
    return torch.from_numpy(found).to(position.device)


def count_pairs(position: Tensor, radius: float, space: Space) -> np.ndarray:
    """For (F, N, D), the number (F,) of ordered pairs within `radius`."""
    count = _count_all_pairs if position.shape[1] <= FEW // 4 else _count_pairs
    return count(wrapped_points(position, space), periodic_box(space), float(radius))


def close_graphs(position: Tensor, radius: float, space: Space, together: bool) -> Iterator[tuple[slice, Any]]:
    """For (F, N, D), some frames and the sparse graph of their pairs within `radius`, without missing particles.

    Without `together`, each frame comes alone.
    """
    from scipy.sparse import csr_array

    points, box, done = wrapped_points(position, space), periodic_box(space), 0
    while done < len(points):
        frames, first, partners = _joined_rows(points[done:], box, float(radius), PAIRS * together)
        if len(first) > 1:
            yield (
                slice(done, done + frames),
                csr_array((np.ones(len(partners)), partners, first), (len(first) - 1,) * 2),
            )
        done += frames


def voronoi_bonds(points: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """For wrapped points (N, 2): each one's site, and the site and the complex offset of every bond in both directions.

    Particles in one place share a site, and fewer than three sites give None. Along an axis that does not repeat, the
    box is so wide that it hides only those bonds which lie flat along the swarm's rim.
    """
    if len(points) < 3 or not (extent := np.ptp(points, axis=0).max()) > 0:
        return None
    repeats = np.isfinite(space.period)
    box, points = np.where(repeats, space.period, 100 * extent), np.where(repeats, points, points - points.min(0))
    places = np.round(points / (100 * mesh.TIE * box.max())) @ (1, 1j)
    _, kept, site = np.unique(places, return_index=True, return_inverse=True)
    if len(kept) < 3:
        return None
    whole = mesh.new_mesh(len(kept), box)
    if not mesh.build(whole, points[kept].T.copy(), extent / np.sqrt(len(kept))):
        raise InputError("two particles lie too close together for a tessellation. Remove one of them.")
    origin = whole.origin.astype(np.int64)
    offset = whole.point[origin[np.arange(len(origin)) ^ 1]] - whole.point[origin] + whole.wraps * box
    real = np.repeat(whole.margin > mesh.TIE, 2) & (repeats | (whole.wraps == 0)).all(-1)
    return site, origin[real], offset[real] @ (1, 1j)


def wrapped_points(position: Tensor, space: Space) -> np.ndarray:
    """Positions as the compiled searches take them."""
    points = position.detach().cpu().double().contiguous()
    outside = isinstance(space, Periodic) and ((points < 0) | (points >= points.new_tensor(space.size))).any()
    if outside and isinstance(space, Periodic):
        points = space.wrap(points)[0].remainder(torch.from_numpy(periodic_box(space)))  # also across a channel
    return points.numpy()


@inner
def _squared_gap(gap: float, side: float) -> float:
    return min(abs(gap), side - abs(gap)) ** 2


@jit
def _count_all_pairs(points: np.ndarray, box: np.ndarray, radius: float) -> np.ndarray:
    width, height, depth = (box[0], box[1], box[-1]) if box[0] > 0 else (np.inf, np.inf, np.inf)
    counts, planar = np.zeros(len(points), np.int64), len(box) == 2
    for frame in range(len(points)):
        xy, total = points[frame].T.copy(), 0
        x, y, z = xy[0], xy[1], xy[-1]
        for j in range(len(x)):
            other_x, other_y, other_z = x[j], y[j], z[j]
            for i in range(len(x)):
                squared = _squared_gap(x[i] - other_x, width) + _squared_gap(y[i] - other_y, height)
                squared += 0.0 if planar else _squared_gap(z[i] - other_z, depth)
                total += (squared <= radius**2) & (i != j)
        counts[frame] = total
    return counts


@jit
def _count_pairs(points: np.ndarray, box: np.ndarray, radius: float) -> np.ndarray:
    return np.array([len(_rows(frame, box, radius)[1]) for frame in points])


@inner
def _rows(frame: np.ndarray, box: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """`close_rows` of the particles that are not missing."""
    xy, known = np.empty((len(box), len(frame))), 0
    for i in range(len(frame)):
        for axis in range(len(box)):
            xy[axis, known] = frame[i, axis]
        known += not np.isnan(frame[i, 0] + frame[i, 1] + frame[i, -1])
    if not known:
        return np.zeros(1, np.int64), np.empty(0, np.int32)
    present = np.ascontiguousarray(xy[:, :known])
    return close_rows(present, box, radius, sort_into_cells(present, box, radius), np.int64(0), known)


@jit
def _joined_rows(points: np.ndarray, box: np.ndarray, radius: float, most: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of frames that were joined, and their rows one after another."""
    parts = [_rows(points[0], box, radius)]
    particles, pairs = len(parts[0][0]) - 1, len(parts[0][1])
    while len(parts) < len(points) and particles + pairs < most:
        parts.append(_rows(points[len(parts)], box, radius))
        particles, pairs = particles + len(parts[-1][0]) - 1, pairs + len(parts[-1][1])
    first, partners, row = np.zeros(particles + 1, np.int64), np.empty(pairs, np.int64), 0
    for own_first, own_partners in parts:
        for slot in range(len(own_partners)):
            partners[first[row] + slot] = row + own_partners[slot]
        for i in range(1, len(own_first)):
            first[row + i] = first[row] + own_first[i]
        row += len(own_first) - 1
    return len(parts), first, partners


@jit
def _by_all_pairs(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    frames, count, _ = points.shape
    width, height, depth = (box[0], box[1], box[-1]) if box[0] > 0 else (np.inf, np.inf, np.inf)
    nearest, best, planar = np.full((frames, count), -1), np.empty(count), len(box) == 2
    for frame in range(frames):
        xy, found = points[frame].T.copy(), nearest[frame]
        x, y, z = xy[0], xy[1], xy[-1]
        best[:] = np.inf
        for j in range(count):
            other_x, other_y, other_z = x[j], y[j], z[j]
            for i in range(count):  # vectorises; a NaN is never closer
                squared = _squared_gap(x[i] - other_x, width) + _squared_gap(y[i] - other_y, height)
                squared += 0.0 if planar else _squared_gap(z[i] - other_z, depth)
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
