"""The search that tries every pair. It is the plainest, and its cost grows as N²."""

import torch
from torch import Tensor

from torchswarm.space import Space


def all_pairs_candidates(points: Tensor, replica: Tensor, radius: float, space: Space) -> Tensor:
    """Every pair within a replica."""
    first = torch.searchsorted(replica, replica)
    size = torch.searchsorted(replica, replica, right=True) - first
    i = torch.repeat_interleave(size)
    return torch.stack([i, torch.arange(len(i), device=points.device) + (first - size.cumsum(0) + size)[i]])
