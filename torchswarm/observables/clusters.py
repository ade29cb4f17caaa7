"""Which particles stay together?"""

import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError, require_count
from torchswarm.neighbors.graph import periodic_box, voronoi_graph
from torchswarm.observables.base import Series, group_value, observable, particle_mean, ratio
from torchswarm.observables.shape import cluster_sums, from_center, nearest_neighbor_distance
from torchswarm.ops import Vector
from torchswarm.trajectory import Trajectory


@observable(differentiable=False)
def largest_cluster(run: Trajectory, distance: float | None = None) -> Series:
    """n/N, the share of the particles in the largest cluster. See `cluster_labels` for `distance`."""
    labels = cluster_labels(run, distance)
    sizes = cluster_sums(torch.ones_like(run.position[..., 0]), labels)
    return group_value(ratio(sizes.amax(-1), sizes.sum(-1)), run.present)


@observable(differentiable=False)
def cluster_radius(run: Trajectory, distance: float | None = None) -> Series:
    """S_c: a cluster's greatest distance from its centre, as a mean over all clusters, lone particles too.

    Shea and Stark 2025, Eq. 8.
    """
    labels = cluster_labels(run, distance)
    reach = torch.where(run.present, Vector.of(from_center(run, labels)).norm(), -1.0)
    radii = torch.full_like(reach, -1.0).scatter_reduce(-1, labels.clamp(min=0), reach, "amax")
    return group_value(particle_mean(radii, radii >= 0).value, run.present)


@observable(differentiable=False)
def asymmetry(run: Trajectory, distance: float | None = None, larger_than: int = 50) -> Series:
    """|I₁ − I₂| / (I₁ + I₂) of the clusters of more than `larger_than`: 0 for a disc and 1 for a line.

    Shea and Stark 2025, Eq. 11. I₁ and I₂ are a cluster's principal moments of inertia.
    """
    labels = cluster_labels(run, distance)
    x, y = from_center(run, labels).unbind(-1)
    size, xx, yy, xy = (cluster_sums(values, labels) for values in (torch.ones_like(x), x * x, y * y, x * y))
    return particle_mean(ratio(Vector(xx - yy, 2 * xy).norm(), xx + yy), size > larger_than)


@observable(differentiable=False)
def relative_diffusion(run: Trajectory, lag: int | None = None, distance: float | None = None) -> Series:
    """Δ = ⟨1 − r²(t) / r²(t + lag frames)⟩ of neighbours at t: near 1 in a liquid, just below 0 in a solid.

    Grégoire, Chaté and Tu 2003, Eq. 6. Neighbours are Voronoi's, within the distance that links clusters.
    The default lag spans the whole run.
    """
    require_count("lag", lag := max(1, run.frames - 1) if lag is None else lag)
    now, later = run.position[:, :-lag].detach(), run.position[:, lag:].detach()
    total, count = now.new_zeros(2, run.replicas, now.shape[1] * run.particles)
    for b, radius in enumerate(link_distances(run, distance)):
        i, j = voronoi_graph(now[b], min(radius, min(run.space.size) / 2), run.space)
        first, second = (
            run.space.separation(x[i], x[j]).square().sum(-1) for x in (now[b].flatten(0, 1), later[b].flatten(0, 1))
        )
        known = second > 0
        total[b].index_add_(0, i[known], 1 - (first / second)[known])
        count[b].index_add_(0, i[known], torch.ones_like(first[known]))
    return particle_mean(ratio(total, count).view(now.shape[:-1]), count.view(now.shape[:-1]) > 0)


def link_distances(run: Trajectory, distance: float | None) -> list[float]:
    """For each replica: `distance`, else the model's, else three times the mean nearest-neighbour distance."""
    if distance is not None:
        if not distance > 0:
            raise InputError(f"the distance that links a cluster must be positive, not {distance}.")
        return [float(distance)] * run.replicas
    if run.link_distance is not None:
        return run.link_distance.tolist()
    return (3 * nearest_neighbor_distance.series(run).mean().nan_to_num()).clamp(min=1e-30).tolist()


def cluster_labels(run: Trajectory, distance: float | None = None) -> Tensor:
    """(B, T, N): each particle's cluster, numbered from 0 in each frame, or −1 if it is missing.

    A chain of steps no longer than `distance` joins any two particles of a cluster. The default is the model's
    link distance, or three times a recording's mean nearest-neighbour distance.
    """
    from scipy.sparse import csgraph, csr_array

    from torchswarm.neighbors.frames import wrapped_points
    from torchswarm.neighbors.rows import close_rows, sort_into_cells

    distances = link_distances(run, distance)
    points, box = wrapped_points(run.position, run.space), periodic_box(run.space)
    labels, present = np.full(run.present.shape, -1), run.present.cpu().numpy()
    for b, t in zip(*np.nonzero(present.any(-1)), strict=True):
        xy = points[b, t, present[b, t]].T.copy()
        first, partners = close_rows(xy, box, distances[b], sort_into_cells(xy, box, distances[b]))
        graph = csr_array((np.ones(len(partners)), partners, first), shape=(xy.shape[1],) * 2)
        labels[b, t, present[b, t]] = csgraph.connected_components(graph, connection="strong")[1]
    return torch.from_numpy(labels).to(run.position.device)
