"""The nearest and the Voronoi neighbours in torch, for a swarm that is not on the CPU.

Both take the `points` (M, D) of all replicas, and `pairs` (2, E) of them that are sorted by their first row.
"""

import math

import torch
from torch import Tensor

from torchswarm.neighbors.circles import TOUCH, has_edge, intrudes, side_and_power, twice_center
from torchswarm.space import Space

AT_ONCE = 2**22
"""So many triples of particles are tested in one go."""


def squared_lengths(pairs: Tensor, points: Tensor, space: Space) -> Tensor:
    return space.separation(points[pairs[0]], points[pairs[1]]).square().sum(-1)


def pairs_with_all(some: Tensor, replica: Tensor) -> Tensor:
    """From each of `some` particles to every particle of its replica, itself included."""
    others = _members(replica)[replica[some]]
    return torch.stack([some[:, None].expand_as(others), others])[:, others >= 0]


def nearest_of(pairs: Tensor, points: Tensor, space: Space, count: int) -> Tensor:
    """Each particle's `count` shortest pairs. Of two that are as short, the earlier one counts."""
    pairs = pairs[:, squared_lengths(pairs, points, space).argsort(stable=True)]
    pairs = pairs[:, pairs[0].argsort(stable=True)]
    return pairs[:, _rank(pairs[0]) < count]


def voronoi_of(pairs: Tensor, points: Tensor, replica: Tensor, space: Space, box: list[float], radius: float) -> Tensor:
    """Those that share an edge: see `circles`. `pairs` holds all within the `radius`, and `box` is `periodic_box`."""
    if not pairs.shape[1]:
        return pairs
    near, everyone = _table(pairs[0], pairs[1]), _members(replica)
    linked, touch = [], TOUCH[torch.finfo(points.dtype).bits]
    for i, j in pairs[:, pairs[0] < pairs[1]].split(max(1, AT_ONCE // near.shape[1]), 1):
        dx, dy = space.separation(points[i], points[j])[:, None].unbind(-1)
        q = _offsets(points, i, near[i], space)
        side, power = side_and_power(q[..., 0], q[..., 1], dx, dy)
        low = torch.where(side < 0, power / side, -math.inf).amax(1, keepdim=True)
        high = torch.where(side > 0, power / side, math.inf).amin(1, keepdim=True)
        keep = has_edge(low, high, touch)[:, 0] & ~((side == 0) & (power < 0)).any(1)
        t = (high - touch).clamp(max=0).maximum(low + touch)
        center = torch.stack(twice_center(dx, dy, t), -1) / 2
        wide = (keep & (2 * center.norm(dim=-1)[:, 0] >= radius)).nonzero()[:, 0]
        for k in wide.split(max(1, AT_ONCE // everyone.shape[1])):
            q = _offsets(points, i[k], everyone[replica[i[k]]], space)
            if any(box):  # if any image is in the circle, the one nearest to its centre is
                q = q + q.new_tensor(box) * ((center[k] - q) / q.new_tensor(box)).round()
            side, power = side_and_power(q[..., 0], q[..., 1], dx[k], dy[k])
            keep[k] = ~intrudes(side, power, t[k], 0).any(1)
        linked += [torch.stack([i, j])[:, keep], torch.stack([j, i])[:, keep]]
    return torch.cat(linked, 1)


def _rank(owners: Tensor) -> Tensor:
    """The place of each entry among the equal ones of a sorted list."""
    return torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)


def _table(owners: Tensor, members: Tensor) -> Tensor:
    """A row for each owner, with its members, and −1 after them."""
    rank = _rank(owners.contiguous())
    table = members.new_full((int(owners[-1]) + 1, int(rank.max()) + 1), -1)
    table[owners, rank] = members
    return table


def _members(replica: Tensor) -> Tensor:
    """The `_table` of each replica's particles."""
    return _table(replica, torch.arange(len(replica), device=replica.device))


def _offsets(points: Tensor, i: Tensor, others: Tensor, space: Space) -> Tensor:
    """(pair, other, 2). Where there is no other, it is NaN, which fails every test."""
    return torch.where(others[..., None] < 0, math.nan, space.separation(points[i, None], points[others]))
