"""A batched cell list in torch: cost and memory in proportion to the particles and their neighbours."""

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
    width, height = extent.tolist()
    nx, ny, columns, rows = grid_shape(width, height, radius, len(points) // replicas, torch.finfo(points.dtype).eps)
    counts = replica.new_tensor([nx, ny])
    x, y = torch.minimum((points / extent * counts).long(), counts - 1).unbind(-1)

    def entry(right: int, up: int) -> Tensor:
        return (replica * rows + (y + up) % rows) * columns + (x + right) % columns

    own = entry(0, 0)
    members = own.argsort()
    size = own.bincount(minlength=replicas * rows * columns)
    first = size.cumsum(0) - size
    # In a table only one or two wide, the cell to the left is also the one to the right.
    shifts = [(right, up) for up in (0, 1, -1)[:rows] for right in (0, 1, -1)[:columns]]
    around = torch.stack([entry(*shift) for shift in shifts], 1).flatten()
    found = size[around]
    visit = torch.repeat_interleave(found)
    slot = torch.arange(len(visit), device=points.device) + (first[around] - found.cumsum(0) + found)[visit]
    return torch.stack([visit // len(shifts), members[slot]])
