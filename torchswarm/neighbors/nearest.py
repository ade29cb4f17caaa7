"""Nearest neighbours at any distance, by SciPy's k-d tree."""

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torchswarm.space import Periodic, Space


def nearest_neighbor(position: Tensor, space: Space) -> Tensor:
    """For (F, N, 2), the index (F, N) of the nearest other particle in the frame; −1 if missing or alone."""
    points, box = position.detach().cpu().double(), None
    if isinstance(space, Periodic):
        points, box = space.wrap(points)[0], space.size
    nearest = np.full(position.shape[:2], -1)
    for found, frame in zip(nearest, points.numpy(), strict=True):
        (index,) = np.nonzero(~np.isnan(frame).any(-1))
        if len(index) > 1:
            two = index[cKDTree(frame[index], boxsize=box, balanced_tree=False).query(frame[index], k=2)[1]]
            found[index] = np.where(two[:, 1] == index, two[:, 0], two[:, 1])  # coincident points come in any order
    return torch.from_numpy(nearest).to(position.device)
