"""The public searches. A back end proposes pairs; the same exact test then decides, whichever it was."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.autodiff import untransformed
from torchswarm.devices import widened
from torchswarm.errors import InputError, PlanarError, choose, require_count
from torchswarm.neighbors.all_pairs import all_pairs_candidates
from torchswarm.neighbors.cells import cell_candidates
from torchswarm.neighbors.cluster import cluster_candidates
from torchswarm.neighbors.topological import nearest_of, pairs_with_all, squared_lengths, voronoi_of
from torchswarm.space import Open, Periodic, Space

Backend = Callable[[Tensor, Tensor, float, Space], Tensor]
"""(points (M, D), their replicas (M,) in order, radius, space) → (2, E): each close pair once per direction."""

BACKENDS: dict[str, Backend] = {
    "cells": cell_candidates,
    "all_pairs": all_pairs_candidates,
    "torch_cluster": cluster_candidates,
}


def radius_graph(position: Tensor, radius: float, space: Space | None = None, backend: str = "cells") -> Tensor:
    """All pairs of one replica at distance `radius` or less, in both directions.

    `position` is (B, N, D) or (N, D), wrapped or not. A NaN marks a missing particle, which has no neighbours.
    Returns (2, E) indices into B·N, sorted by the first row and then the second. The back end changes only
    the speed.
    """
    search, space = choose("neighbour back end", backend, BACKENDS), space or Open()
    space.check_radius(radius := float(radius))
    return close_pairs(position, radius, space, search)


def close_pairs(position: Tensor, radius: float, space: Space, search: Backend) -> Tensor:
    """`radius_graph`, for a caller that has checked the radius against the box."""
    points, replica, index, space = _present(position, radius, space)
    if len(points) == 0:
        return index.new_empty((2, 0))
    return _in_order(index[_close(points, replica, radius, space, search)], position.numel())


def _close(points: Tensor, replica: Tensor, radius: float, space: Space, search: Backend) -> Tensor:
    return _within(search(points, replica, radius, space), points, radius, space)


def _within(pairs: Tensor, points: Tensor, radius: float, space: Space) -> Tensor:
    return pairs[:, (squared_lengths(pairs, points, space) <= radius * radius) & (pairs[0] != pairs[1])]


def voronoi_graph(position: Tensor, radius: float = math.inf, space: Space | None = None) -> Tensor:
    """The pairs of `radius_graph` that also share an edge in the Voronoi tessellation of their whole replica.

    Cells that touch in one point are not neighbours. In a periodic box, no radius means half the box.
    The search runs on the device of `position` if it is given a radius, and else on the CPU.
    """
    if position.shape[-1] == 3:
        raise PlanarError("Voronoi neighbours exist only in the plane. Use nearest_graph or radius_graph.")
    space, on_device = space or Open(), not position.is_cpu and radius < math.inf
    space.check_radius(radius := voronoi_radius(float(radius), space))
    if on_device:
        return voronoi_in_torch(position, radius, space)
    from torchswarm.neighbors.voronoi import voronoi_rows  # loads Numba

    return _compiled_graph(position, radius, space, voronoi_rows)


def voronoi_radius(radius: float, space: Space) -> float:
    return min(space.period) / 2 if radius == math.inf else radius


def nearest_graph(position: Tensor, count: int, space: Space | None = None, radius: float = math.inf) -> Tensor:
    """From each particle, in the first row, to its `count` nearest within `radius`. A tie goes to the lower index.

    Otherwise as `radius_graph`, but a pair need not go both ways.
    """
    require_count("count", count)
    if not position.is_cpu:
        return nearest_in_torch(position, count, space or Open(), float(radius))
    from torchswarm.neighbors.nearest import nearest_rows  # loads Numba

    return _compiled_graph(position, float(radius), space or Open(), lambda *swarm: nearest_rows(*swarm, count))


def voronoi_in_torch(position: Tensor, radius: float, space: Space) -> Tensor:
    points, replica, index, space = _present(position, radius, space)
    if len(points) == 0:
        return index.new_empty((2, 0))
    pairs = _in_order(_close(points, replica, radius, space, cell_candidates), len(points))
    linked = voronoi_of(pairs, points, replica, space, periodic_box(space).tolist(), radius)
    return _in_order(index[linked], position.numel())


def nearest_in_torch(position: Tensor, count: int, space: Space, radius: float) -> Tensor:
    """The radius of the search doubles until it holds enough. The few that are left then try all the others."""
    points, replica, index, space = _present(position, radius, space)
    if len(points) == 0:
        return index.new_empty((2, 0))
    sizes, extent = replica.bincount(), (points.amax(0) - points.amin(0)).norm().item()
    wanted, size = (sizes[replica] - 1).clamp(max=count), max(extent, 1e-9) * (count + 1) / int(sizes.max())
    while True:
        size = min(2 * size, radius)
        pairs = _close(points, replica, size, space, cell_candidates)
        short = pairs[0].bincount(minlength=len(points)) < wanted
        if size >= radius or short.sum() * sizes.max() <= max(pairs.shape[1], 8 * count * len(points)):
            break
    if size < radius:
        far = _within(pairs_with_all(short.nonzero()[:, 0], replica), points, radius, space)
        pairs = torch.cat([pairs[:, ~short[pairs[0]]], far], 1)
    return _in_order(index[nearest_of(_in_order(pairs, len(points)), points, space, count)], position.numel())


def _compiled_graph(position: Tensor, radius: float, space: Space, rows: Callable[..., tuple[Any, Any]]) -> Tensor:
    return untransformed(lambda plain: _search_each(plain, radius, space, rows), position)


def _search_each(position: Tensor, radius: float, space: Space, rows: Callable[..., tuple[Any, Any]]) -> Tensor:
    points, replica, index, space = _present(position, radius, space)
    points, replica, index = points.cpu(), replica.cpu(), index.cpu()
    edges, done = [np.empty((2, 0), dtype=np.int64)], 0
    for swarm in points.double().split(replica.unique_consecutive(return_counts=True)[1].tolist()):
        if len(swarm):
            first, partners = rows(swarm.T.numpy().copy(), periodic_box(space), radius, 0, len(swarm))
            edges.append(done + np.stack([np.repeat(np.arange(len(swarm)), np.diff(first)), partners]))
            done += len(swarm)
    pairs = index[torch.from_numpy(np.concatenate(edges, axis=1))]
    return _in_order(pairs, position.numel()).to(position.device)


def periodic_box(space: Space) -> np.ndarray:
    """A space as the compiled searches take it: the sides of its periodic box, or zeros.

    Across a channel, the box is so wide that no pair is closer by the way round.
    """
    if not isinstance(space, Periodic):
        return np.zeros(space.dimensions)
    return np.minimum(space.period, 3 * np.array(space.size))


def _present(position: Tensor, radius: float, space: Space) -> tuple[Tensor, Tensor, Tensor, Space]:
    """The wrapped points that are not missing, their replicas, their indices into B·N, and the space for them."""
    if position.ndim not in (2, 3) or position.shape[-1] not in (2, 3):
        raise InputError(f"position must have the shape (replicas, particles, 2 or 3), not {tuple(position.shape)}.")
    if math.isnan(radius) or radius <= 0:
        raise InputError(f"the radius must be positive, not {radius:g}.")
    if position.isinf().any():
        raise InputError("a position is infinite. Mark missing particles with NaN.")
    points, space = widened(position.detach().flatten(0, -2)), space.holding(position.shape[-1])
    index = (~points.isnan().any(-1)).nonzero()[:, 0]
    points = space.wrap(points[index])[0] if isinstance(space, Periodic) else points[index]
    return points, index // max(position.shape[-2], 1), index, space


def _in_order(pairs: Tensor, bound: int) -> Tensor:
    """A fixed order makes sums over neighbours independent of the back end and of the skin."""
    key = (pairs[0] * bound + pairs[1]).sort().values
    return torch.stack([key // bound, key % bound])
