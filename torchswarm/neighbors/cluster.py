"""torch-cluster as a back end. It knows no periodic box and caps each row in silence; this mends both."""

from types import ModuleType

import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.space import Periodic, Space


def require_torch_cluster() -> ModuleType:
    try:
        import torch_cluster
    except ImportError as error:
        raise InputError(
            "the torch_cluster back end needs torch-cluster: pip install --no-build-isolation torch-cluster. "
            "Or use the back end 'cells'."
        ) from error
    return torch_cluster


def cluster_candidates(points: Tensor, replica: Tensor, radius: float, space: Space) -> Tensor:
    """The pairs that torch-cluster finds among the points and their periodic images."""
    search = require_torch_cluster().radius
    # Its test is strict and rounds in its own way. The caller's exact test takes the surplus off again.
    radius += 16 * torch.finfo(points.dtype).eps * max(radius, points.abs().max().item())
    replica = replica.unique_consecutive(return_inverse=True)[1]
    images, owner = points, torch.arange(len(points), device=points.device)
    if isinstance(space, Periodic):
        for axis, shift in enumerate(points.new_tensor(space.size).diag()):
            low, high = images[:, axis] <= radius, images[:, axis] >= shift[axis] - radius
            images = torch.cat([images, images[low] + shift, images[high] - shift])
            owner = torch.cat([owner, owner[low], owner[high]])
        owner, order = owner.sort()  # it needs each replica's points together
        images = images[order]

    cap = 32
    while True:
        i, j = search(images, points, radius, replica[owner], replica, max_num_neighbors=cap)
        if i.bincount().max() < cap:
            break
        cap *= 4
    key = (i * len(points) + owner[j]).unique()  # at half the box, two images can both be in range
    return torch.stack([key // len(points), key % len(points)])
