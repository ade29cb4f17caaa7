"""Which particles stay together?"""

import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError
from torchswarm.neighbors.graph import periodic_box
from torchswarm.observables.base import Series, group_value, observable, ratio
from torchswarm.observables.shape import nearest_neighbor_distance
from torchswarm.space import Periodic
from torchswarm.trajectory import Trajectory


@observable(differentiable=False)
def largest_cluster(run: Trajectory, distance: float | None = None) -> Series:
    """n/N, the share of the particles in the largest cluster. See `cluster_labels` for `distance`."""
    labels = cluster_labels(run, distance)
    sizes = torch.zeros_like(labels).scatter_add(-1, labels.clamp(min=0), run.present.long())
    dtype = run.position.dtype
    return group_value(ratio(sizes.amax(-1).to(dtype), run.present.sum(-1).to(dtype)), run.present)


def cluster_labels(run: Trajectory, distance: float | None = None) -> Tensor:
    """(B, T, N): each particle's cluster, numbered from 0 in each frame, or −1 if it is missing.

    A chain of steps no longer than `distance` joins any two particles of a cluster. The default is the model's
    link distance, or three times a recording's mean nearest-neighbour distance.
    """
    from scipy.sparse import csgraph, csr_array

    from torchswarm.neighbors.rows import close_rows, sort_into_cells

    if distance is not None:
        if not distance > 0:
            raise InputError(f"the distance that links a cluster must be positive, not {distance}.")
        distances = [float(distance)] * run.replicas
    elif run.link_distance is not None:
        distances = run.link_distance.tolist()
    else:
        distances = (3 * nearest_neighbor_distance.series(run).mean().nan_to_num()).clamp(min=1e-30).tolist()

    position, box = run.position.detach().cpu().double(), periodic_box(run.space)
    points = (run.space.wrap(position)[0] if isinstance(run.space, Periodic) else position).numpy()
    labels, present = np.full(run.present.shape, -1), run.present.cpu().numpy()
    for b, t in zip(*np.nonzero(present.any(-1)), strict=True):
        xy = points[b, t, present[b, t]]
        first, partners = close_rows(xy, box, distances[b], sort_into_cells(xy, box, distances[b]))
        graph = csr_array((np.ones(len(partners)), partners, first), shape=(len(xy), len(xy)))
        labels[b, t, present[b, t]] = csgraph.connected_components(graph, connection="strong")[1]
    return torch.from_numpy(labels).to(run.position.device)
