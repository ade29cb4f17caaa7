"""Where do a particle's neighbours sit, and which way do they point?"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchswarm.devices import on_host
from torchswarm.errors import InputError, require_count
from torchswarm.neighbors.graph import periodic_box
from torchswarm.observables.base import Observable, Series, group_value, observable, particle_mean, require_plane
from torchswarm.observables.clusters import link_distances
from torchswarm.observables.curves import ByFrame, Curve, require_range
from torchswarm.trajectory import Trajectory

Span = tuple[float, float]
SUMS = {"density": 0, "alignment": 2, "drift": 3}
"""Where `map_sums` keeps each quantity."""


@observable(differentiable=False, planar=True, on_request=True)
def hexatic(run: Trajectory) -> Series:
    """⟨|ψ₆|⟩: 1 if every particle has a hexagon of neighbours, and about 0.37 in an ideal gas. See `bond_order`."""
    order = bond_order(run)
    return particle_mean(order.abs().to(run.position), ~order.isnan().to(run.position.device))


@observable(differentiable=False, planar=True, on_request=True)
def global_hexatic(run: Trajectory) -> Series:
    """|⟨ψ₆⟩|: 1 in one crystal, and 0 if its grains lie at all angles."""
    order = bond_order(run)
    length = order.nan_to_num().sum(-1).abs() / (~order.isnan()).sum(-1).clamp(min=1)
    return group_value(length.to(run.position), ~order.isnan().to(run.position.device))


@on_host
def bond_order(run: Trajectory) -> Tensor:
    """(B, T, N), complex and on the CPU: ψ₆ = ⟨exp 6iθ⟩ over the directions to a particle's Voronoi neighbours.

    It is NaN for a particle that is missing, and in a frame with fewer than three places.
    """
    from torchswarm.neighbors.frames import voronoi_bonds, wrapped_points  # loads Numba

    require_plane(run, "bond_order")
    position, present = wrapped_points(run.position, run.space), run.present.cpu().numpy()
    order = np.full(present.shape, math.nan, complex)
    for at in np.ndindex(present.shape[:2]):
        if (bonds := voronoi_bonds(position[at][present[at]], run.space)) is not None:
            site, origin, offset = bonds
            phase = (offset / abs(offset)) ** 6
            sums = np.bincount(origin, phase.real) + 1j * np.bincount(origin, phase.imag)
            order[at][present[at]] = (sums / np.bincount(origin))[site]
    return torch.from_numpy(order)


def neighbor_density(run: Trajectory, radius: float | None = None, bins: int = 20) -> Curve:
    """The number density around a particle, on a map of `bins` × `bins` cells that turns with its heading.

    Each `x` is a cell's centre: so far ahead, and so far to the left. In 3D the second is the distance from the
    particle's line of motion. `value.view(-1, bins, bins)` has these two axes. The map reaches `radius` along each,
    which by default is twice the distance that links clusters. Above 2000 particles, a wide map is taken about an even
    sample of them.
    """
    return _whole_map(run, "density", radius, bins)


def neighbor_alignment(run: Trajectory, radius: float | None = None, bins: int = 20) -> Curve:
    """⟨u_i · u_j⟩ of the neighbours in each cell of the map of `neighbor_density`."""
    return _whole_map(run, "alignment", radius, bins)


def neighbor_drift(run: Trajectory, radius: float | None = None, bins: int = 20) -> Curve:
    """The part of those neighbours' headings that points along the map's second axis."""
    return _whole_map(run, "drift", radius, bins)


def map_cell(quantity: str) -> Observable:
    """One cell of a map, frame by frame. It takes the two ends along the first axis, and then along the second."""

    def cell(run: Trajectory, back: float, front: float, low: float, high: float) -> Series:
        return _map(run, quantity, (back, front), (low, high), 1).point(run)

    return Observable(cell, differentiable=False)


def _whole_map(run: Trajectory, quantity: str, radius: float | None, bins: int) -> Curve:
    require_count("bins", bins)
    if radius is None:
        radius = min(2 * max(link_distances(run, None)), min(run.space.period) / 3)
    require_range(f"neighbor_{quantity}", 0, radius)
    return _map(run, quantity, (-radius, radius), (-radius * (run.dimensions == 2), radius), bins).curve(run)


@on_host
def _map(run: Trajectory, quantity: str, along: Span, across: Span, bins: int) -> ByFrame:
    from torchswarm.neighbors.frames import wrapped_points  # loads Numba
    from torchswarm.neighbors.shells import map_sums

    if not (along[0] < along[1] and across[0] < across[1] and (run.dimensions == 2 or across[0] >= 0)):
        raise InputError("a map's cell needs its lower ends first, and in 3D a second axis that starts at 0 or more.")
    run.space.check_radius(reach := math.hypot(max(map(abs, along)), max(map(abs, across))))
    position, direction = wrapped_points(run.position, run.space), run.direction.detach().cpu().double().numpy()
    present, box, ends = run.present.cpu().numpy(), periodic_box(run.space), np.array([*along, *across], float)
    edges = [np.linspace(*span, bins + 1) for span in (along, across)]
    volumes = np.outer(np.diff(edges[0]), np.diff(edges[1] if run.dimensions == 2 else math.pi * edges[1] ** 2))
    total, samples = np.zeros((2, *direction.shape[:2], bins, bins))
    for at in np.ndindex(direction.shape[:2]):
        if present[at].any():
            points, headings = position[at][present[at]].T.copy(), direction[at][present[at]].T.copy()
            sums, centers = map_sums(points, headings, box, ends, reach, bins)
            total[at] = sums[..., SUMS[quantity]]
            samples[at] = centers * volumes if quantity == "density" else sums[..., 1]
    middles = (torch.from_numpy((one[1:] + one[:-1]) / 2) for one in edges)
    return ByFrame.of(run, torch.cartesian_prod(*middles), total, samples)
