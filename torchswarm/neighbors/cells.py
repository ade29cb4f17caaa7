"""A batched cell list in torch: cost and memory in proportion to the particles and their neighbours."""

import itertools
import math

import torch
from torch import Tensor

from torchswarm.neighbors.grid import grid_shape
from torchswarm.space import Periodic, Space


def cell_candidates(points: Tensor, replica: Tensor, radius: float, space: Space) -> Tensor:
    """Every pair whose cells touch."""
    if isinstance(space, Periodic):
        extent = points.new_tensor(space.size)
    else:
        points = points - points.amin(0)
        extent = points.amax(0).clamp(min=torch.finfo(points.dtype).tiny)
    replica = replica.unique_consecutive(return_inverse=True)[1]
    replicas = int(replica[-1]) + 1
    width, height, depth = [*extent.tolist(), 0.0][:3]
    cells, table = grid_shape(width, height, depth, radius, len(points) // replicas, torch.finfo(points.dtype).eps)
    counts, sides = replica.new_tensor(cells[: len(extent)]), table[: len(extent)]
    cell = torch.minimum((points / extent * counts).long(), counts - 1).clamp(min=0).unbind(-1)

    def entry(shift: tuple[int, ...]) -> Tensor:
        index = replica
        for along, by, side in zip(cell, shift, sides, strict=True):
            index = index * side + (along + by) % side
        return index

    # In a table only one or two wide, the cell to the left is also the one to the right.
    shifts = list(itertools.product(*((0, 1, -1)[:side] for side in sides)))
    own = entry(shifts[0])
    members = own.argsort()
    size = own.bincount(minlength=replicas * math.prod(table))
    first = size.cumsum(0) - size
    around = torch.stack([entry(shift) for shift in shifts], 1).flatten()
    found = size[around]
    visit = torch.repeat_interleave(found)
    slot = torch.arange(len(visit), device=points.device) + (first[around] - found.cumsum(0) + found)[visit]
    return torch.stack([visit // len(shifts), members[slot]])
