"""Which particles stay together?"""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.devices import on_host
from torchswarm.errors import InputError, require_count
from torchswarm.observables.base import Observable, Series, group_value, observable, particle_mean, ratio, split_missing
from torchswarm.observables.curves import Curve, require_range
from torchswarm.observables.order import polarization_of
from torchswarm.observables.shape import cluster_sums, from_center, nearest_neighbor_distance
from torchswarm.ops import Vector
from torchswarm.space import Periodic
from torchswarm.trajectory import Trajectory


@observable(differentiable=False)
def largest_cluster(run: Trajectory, distance: float | None = None) -> Series:
    """n/N, the share of the particles in the largest cluster. See `cluster_labels` for `distance`."""
    sizes = _sizes(run, cluster_labels(run, distance))
    return group_value(ratio(sizes.amax(-1), sizes.sum(-1)), run.present)


@observable(differentiable=False)
def largest_cluster_polarization(run: Trajectory, distance: float | None = None) -> Series:
    """|⟨u⟩| of the largest cluster alone. It is V/v0 of a gas in Grégoire, Chaté and Tu 2003."""
    u, known = split_missing(run.direction)
    inside = known & largest_members(run, distance)[:, : known.shape[1]]
    return Series(polarization_of(u, inside), inside.any(-1).to(u.x.dtype))


@observable(differentiable=False, planar=True)
def largest_cluster_area(run: Trajectory, distance: float | None = None) -> Series:
    """The flock's surface: the area of the uniform ellipse that has the largest cluster's moments of inertia."""
    size, moments = _moments(run, largest_members(run, distance).long() - 1)
    xx, yy, xy = (sums[..., 0] for sums in (moments[0, 0], moments[1, 1], moments[0, 1]))
    return group_value(ratio(4 * math.pi * (xx * yy - xy * xy).clamp(min=0).sqrt(), size[..., 0]), run.present)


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

    Shea and Stark 2025, Eq. 11. I₁ and I₂ are a cluster's principal moments of inertia. In 3D this is the root of
    the relative shape anisotropy, which is 0 for a ball, ½ for a flat disc and 1 for a line.
    """
    (size, moments), count = _moments(run, cluster_labels(run, distance)), run.dimensions
    trace = torch.stack([moments[axis, axis] for axis in range(count)]).sum(0)
    uneven = sum((sums - trace / count) ** 2 if a == b else 2 * sums**2 for (a, b), sums in moments.items())
    return particle_mean(ratio(ops.sqrt(uneven * count / (count - 1)), trace), size > larger_than)


@observable(differentiable=False)
def milling(run: Trajectory, distance: float | None = None) -> Series:
    """⟨|M|⟩ over the clusters of two or more, where M = ⟨r/|r| × u⟩ about a cluster's centre.

    Shea and Stark 2025, Eq. B2. Its time mean is their second milling parameter.
    """
    turning, counted = _cluster_turning(run, distance)
    return particle_mean(ops.magnitude(turning), counted)


@observable(differentiable=False, planar=True)
def signed_milling(run: Trajectory, distance: float | None = None) -> Series:
    """⟨M⟩, positive for anticlockwise. The modulus of its time mean is Shea and Stark's first milling parameter."""
    return particle_mean(*_cluster_turning(run, distance))


def _spanning(run: Trajectory, distance: float | None = None) -> Series:
    """1 if a cluster closes on itself round the periodic box, as a line or a band does, and else 0."""
    closed = torch.zeros_like(run.present[..., 0])
    if isinstance(space := run.space, Periodic):
        # In a box of twice the size, such a cluster joins a particle to one of its own copies.
        shifts = [(0.0, side) if side < math.inf else (0.0,) for side in space.period]
        corners = run.position.new_tensor(list(itertools.product(*shifts)))
        copies = (run.position[:, :, None] + corners[:, None]).flatten(2, 3)
        links = torch.tensor(link_distances(run, distance))
        doubled = Trajectory(copies, type(space)([2 * side for side in space.size]), link_distance=links)
        labels = cluster_labels(doubled).unflatten(-1, (len(corners), -1))
        closed = ((labels[:, :, 1:] == labels[:, :, :1]).any(2) & run.present).any(-1)
    return group_value(closed.to(run.position.dtype), run.present)


def _clustered_share(run: Trajectory, larger_than: int, distance: float | None = None) -> Series:
    """The share of the particles that are in clusters of more than `larger_than`."""
    sizes = _sizes(run, cluster_labels(run, distance))
    return group_value(ratio((sizes * (sizes > larger_than)).sum(-1), sizes.sum(-1)), run.present)


def _clusters_between(run: Trajectory, low: float, high: float) -> Series:
    """The number of clusters with low < particles ≤ high."""
    require_range("cluster_masses", low, high)
    sizes = _sizes(run, cluster_labels(run))
    return Series(((sizes > low) & (sizes <= high)).sum(-1).to(sizes), run.present.any(-1).to(sizes))


clusters_between = Observable(_clusters_between, differentiable=False)
spanning = Observable(_spanning, differentiable=False)
"""`spanning(run, distance)` says whether a cluster closes round the periodic box."""
clustered_share = Observable(_clustered_share, differentiable=False)
"""`clustered_share(run, larger_than)` is the share of the particles that are in clusters of more than so many."""


@on_host
def cluster_masses(run: Trajectory, distance: float | None = None) -> Curve:
    """The cluster mass distribution: how many clusters of 1, 2, …, N particles a frame holds on average."""
    sizes = _sizes(run, cluster_labels(run, distance)).long().flatten(1).cpu()
    counts = torch.stack([row.bincount(minlength=run.particles + 1)[1:] for row in sizes]).double()
    frames = run.present.any(-1).sum(1, keepdim=True).cpu().double()
    return Curve(torch.arange(1, run.particles + 1, dtype=torch.float64), counts, frames.expand_as(counts))


def largest_members(run: Trajectory, distance: float | None = None) -> Tensor:
    """(B, T, N): whether a particle is in the largest cluster."""
    labels = cluster_labels(run, distance)
    return labels == _sizes(run, labels).argmax(-1, keepdim=True)


def link_distances(run: Trajectory, distance: float | None) -> list[float]:
    """For each replica: `distance`, else the model's, else three times the mean nearest-neighbour distance."""
    if distance is not None:
        if not distance > 0:
            raise InputError(f"the distance that links a cluster must be positive, not {distance}.")
        return [float(distance)] * run.replicas
    if run.link_distance is not None:
        return run.link_distance.tolist()
    return (3 * nearest_neighbor_distance.series(run).mean().nan_to_num()).clamp(min=1e-30).tolist()


def cluster_labels(run: Trajectory, distance: float | None = None, min_samples: int = 1) -> Tensor:
    """(B, T, N): each particle's DBSCAN cluster, numbered from 0 in each frame, or −1 if it is missing or in none.

    The default `distance` is the model's link distance, or three times a recording's mean nearest-neighbour
    distance. With one sample, as in the papers, DBSCAN's clusters are the connected parts of the graph of close
    pairs, and SciPy finds those several times faster.
    """
    from scipy.sparse import csgraph

    from torchswarm.neighbors.frames import close_graphs

    require_count("min_samples", min_samples)
    labels, present = np.full(run.present.shape, -1), run.present.cpu().numpy()
    for b, radius in enumerate(link_distances(run, distance)):
        for frames, graph in close_graphs(run.position[b], radius, run.space, together=min_samples == 1):
            seen = present[b, frames]
            if min_samples > 1:
                labels[b, frames][seen] = _dbscan(graph, min_samples)
            else:  # parts are numbered in the order of their first particles
                parts, counts = csgraph.connected_components(graph, directed=False)[1], seen.sum(1)
                labels[b, frames][seen] = parts - parts[np.repeat(counts.cumsum() - counts, counts)]
    return torch.from_numpy(labels).to(run.position.device)


def _dbscan(graph: Any, min_samples: int) -> np.ndarray:
    """`graph` has a 1 for each pair that is close."""
    from scipy.sparse import csr_matrix, eye
    from sklearn.cluster import DBSCAN

    with_self = csr_matrix(graph) + eye(graph.shape[0])
    return DBSCAN(1.5, min_samples=min_samples, metric="precomputed").fit_predict(with_self)


def _sizes(run: Trajectory, labels: Tensor) -> Tensor:
    return cluster_sums(torch.ones_like(run.position[..., 0]), labels)


def _moments(run: Trajectory, labels: Tensor) -> tuple[Tensor, dict[tuple[int, int], Any]]:
    """Each cluster's size, and for each pair of axes the sum of the products of the coordinates about its centre."""
    parts = from_center(run, labels).unbind(-1)
    pairs = itertools.combinations_with_replacement(range(run.dimensions), 2)
    return _sizes(run, labels), {(a, b): cluster_sums(parts[a] * parts[b], labels) for a, b in pairs}


def _cluster_turning(run: Trajectory, distance: float | None) -> tuple[ops.Value, Tensor]:
    """Each cluster's M, and whether it has two or more particles with a heading."""
    labels, (u, known) = cluster_labels(run, distance), split_missing(run.direction)
    outward = Vector.of(from_center(run, labels)[:, : known.shape[1]]).unit()
    labels = torch.where(known, labels[:, : known.shape[1]], -1)
    size = cluster_sums(torch.ones_like(u.x), labels)
    means = [ratio(cluster_sums(part, labels), size) for part in ops.parts_of(outward.cross(u))]
    return means[0] if run.dimensions == 2 else Vector(*means), size > 1
