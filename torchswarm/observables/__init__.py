"""Observables of simulated and recorded swarms alike.

Each takes a `Trajectory` and gives one value per replica and frame. `measure` gives means with error bars.
"""

from torchswarm.observables.averages import Estimate, estimate, measure, series_of
from torchswarm.observables.base import OBSERVABLES, Observable, Series
from torchswarm.observables.clusters import (
    asymmetry,
    cluster_labels,
    cluster_radius,
    largest_cluster,
    relative_diffusion,
)
from torchswarm.observables.curves import msd, pair_distribution
from torchswarm.observables.dynamics import curvature, halting, heading_persistence, speed
from torchswarm.observables.order import (
    absolute_angular_momentum,
    angular_momentum,
    local_alignment,
    polarization,
    spin,
)
from torchswarm.observables.shape import nearest_neighbor_distance, spread

__all__ = [
    "OBSERVABLES",
    "Estimate",
    "Observable",
    "Series",
    "absolute_angular_momentum",
    "angular_momentum",
    "asymmetry",
    "cluster_labels",
    "cluster_radius",
    "curvature",
    "estimate",
    "halting",
    "heading_persistence",
    "largest_cluster",
    "local_alignment",
    "measure",
    "msd",
    "nearest_neighbor_distance",
    "pair_distribution",
    "polarization",
    "relative_diffusion",
    "series_of",
    "speed",
    "spin",
    "spread",
]
