"""The curves of a swarm's structure that a config can name, and the single points of curves that a fit can match."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torchswarm.observables import clusters, curves, density, neighborhood, scattering, velocities
from torchswarm.observables.base import Observable


class Structure(NamedTuple):
    """`scale` names the argument of the `curve` that a config's `scales` set. `example` shows how a `point` is named.

    `x` and `y` label its chart, and `log` names the logarithmic axes.
    """

    curve: Callable[..., curves.Curve]
    scale: str
    point: Observable
    example: str
    x: str
    y: str
    log: str = ""
    needs_bounds: bool = False


def _map(curve: Callable[..., curves.Curve], label: str) -> Structure:
    cell = neighborhood.map_cell(curve.__name__.removeprefix("neighbor_"))
    return Structure(curve, "radius", cell, "0..2x0..1", "ahead", label)


STRUCTURES = {
    one.curve.__name__: one
    for one in (
        Structure(
            density.density_distribution,
            "radius",
            density.density_between,
            "0..0.5",
            "local density",
            "probability density",
        ),
        Structure(
            density.number_fluctuations, "sides", density.variance_in_boxes, "4", "mean number", "variance", "xy", True
        ),
        Structure(
            scattering.structure_factor, "largest", scattering.scattering_between, "1..2", "|q|", "S(q)", "y", True
        ),
        Structure(velocities.velocity_correlation, "reach", velocities.correlation_between, "1..2", "distance", "C(r)"),
        Structure(
            clusters.cluster_masses,
            "distance",
            clusters.clusters_between,
            "1..8",
            "particles",
            "clusters in a frame",
            "xy",
        ),
        _map(neighborhood.neighbor_density, "number density"),
        _map(neighborhood.neighbor_alignment, "heading, ahead"),
        _map(neighborhood.neighbor_drift, "heading, aside"),
    )
}
SCALES = {name: one.scale for name, one in STRUCTURES.items()} | {"local_density": "radius"}
