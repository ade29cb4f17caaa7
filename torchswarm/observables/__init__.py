"""Observables of simulated and recorded swarms alike.

Each takes a `Trajectory` and gives one value per replica and frame, or a `Curve`. `measure` adds error bars.
"""

from torchswarm.observables.accumulation import Accumulator, accumulate
from torchswarm.observables.averages import Estimate, estimate, measure, series_of
from torchswarm.observables.base import OBSERVABLES, Observable, Series
from torchswarm.observables.clusters import (
    asymmetry,
    cluster_labels,
    cluster_masses,
    cluster_radius,
    clustered_share,
    largest_cluster,
    largest_cluster_area,
    largest_cluster_polarization,
    largest_members,
    milling,
    signed_milling,
    spanning,
)
from torchswarm.observables.correlations import center_msd, center_path, heading_correlation, internal_msd, msd_curve
from torchswarm.observables.curves import Curve, histogram, msd, pair_distribution
from torchswarm.observables.density import density_distribution, local_densities, local_density, number_fluctuations
from torchswarm.observables.dynamics import curvature, halting, heading_persistence, speed
from torchswarm.observables.jitter import Jitter, measure_jitter
from torchswarm.observables.mixing import (
    leader_turnover,
    log_lags,
    neighbor_separation,
    neighbor_turnover,
    relative_diffusion,
)
from torchswarm.observables.neighborhood import (
    bond_order,
    global_hexatic,
    hexatic,
    neighbor_alignment,
    neighbor_density,
    neighbor_drift,
)
from torchswarm.observables.order import (
    absolute_angular_momentum,
    angular_momentum,
    axis_angle,
    local_alignment,
    mean_heading,
    nematic_order,
    net_polarization,
    polarization,
    signed_spin,
    spin,
)
from torchswarm.observables.regions import (
    leaders,
    orientation_profile,
    relative_heading,
    sectors,
    tangential_profile,
    tangential_speeds,
)
from torchswarm.observables.scattering import structure_factor
from torchswarm.observables.shape import from_center, nearest_neighbor_distance, spread, system_radius
from torchswarm.observables.states import CLASSIFIERS, classify
from torchswarm.observables.transitions import (
    binder_cumulant,
    bisect,
    boundary,
    evaporation_rate,
    extrapolate,
    most_probable,
    susceptibility,
)
from torchswarm.observables.velocities import correlation_length, velocity_correlation
from torchswarm.observables.walls import wall_alignment, wall_distance

__all__ = [
    "CLASSIFIERS",
    "OBSERVABLES",
    "Accumulator",
    "Curve",
    "Estimate",
    "Jitter",
    "Observable",
    "Series",
    "absolute_angular_momentum",
    "accumulate",
    "angular_momentum",
    "asymmetry",
    "axis_angle",
    "binder_cumulant",
    "bisect",
    "bond_order",
    "boundary",
    "center_msd",
    "center_path",
    "classify",
    "cluster_labels",
    "cluster_masses",
    "cluster_radius",
    "clustered_share",
    "correlation_length",
    "curvature",
    "density_distribution",
    "estimate",
    "evaporation_rate",
    "extrapolate",
    "from_center",
    "global_hexatic",
    "halting",
    "heading_correlation",
    "heading_persistence",
    "hexatic",
    "histogram",
    "internal_msd",
    "largest_cluster",
    "largest_cluster_area",
    "largest_cluster_polarization",
    "largest_members",
    "leader_turnover",
    "leaders",
    "local_alignment",
    "local_densities",
    "local_density",
    "log_lags",
    "mean_heading",
    "measure",
    "measure_jitter",
    "milling",
    "most_probable",
    "msd",
    "msd_curve",
    "nearest_neighbor_distance",
    "neighbor_alignment",
    "neighbor_density",
    "neighbor_drift",
    "neighbor_separation",
    "neighbor_turnover",
    "nematic_order",
    "net_polarization",
    "number_fluctuations",
    "orientation_profile",
    "pair_distribution",
    "polarization",
    "relative_diffusion",
    "relative_heading",
    "sectors",
    "series_of",
    "signed_milling",
    "signed_spin",
    "spanning",
    "speed",
    "spin",
    "spread",
    "structure_factor",
    "susceptibility",
    "system_radius",
    "tangential_profile",
    "tangential_speeds",
    "velocity_correlation",
    "wall_alignment",
    "wall_distance",
]
