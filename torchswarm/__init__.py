"""torchswarm: a fast, differentiable simulator of self-propelled particles."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from torchswarm.lazy import MovedModules, lazy_names

if TYPE_CHECKING:
    from torchswarm import fit, io, models, observables, ops, plots, schedules, start, theory
    from torchswarm.config import load_config
    from torchswarm.engines.probing import pair_turn
    from torchswarm.errors import BlowUpError, InputError
    from torchswarm.io import export, read, to_pandas
    from torchswarm.neighbors import VerletList, nearest_graph, radius_graph, voronoi_graph
    from torchswarm.simulation import simulate, stream
    from torchswarm.space import Circle, Open, Periodic, Rectangle, Space
    from torchswarm.state import State
    from torchswarm.trajectory import Trajectory
    from torchswarm.workflows.checking import check_model

__version__ = "0.1.0"

# Names are loaded on first use, so that `torchswarm --help` does not wait for torch.
_HOMES = {
    "workflows.checking": ("check_model",),
    "config": ("load_config",),
    "engines.probing": ("pair_turn",),
    "errors": ("BlowUpError", "InputError"),
    "io": ("export", "read", "to_pandas"),
    "neighbors": ("VerletList", "nearest_graph", "radius_graph", "voronoi_graph"),
    "simulation": ("simulate", "stream"),
    "space": ("Circle", "Open", "Periodic", "Rectangle", "Space"),
    "state": ("State",),
    "trajectory": ("Trajectory",),
}

__all__ = [
    "BlowUpError",
    "Circle",
    "InputError",
    "Open",
    "Periodic",
    "Rectangle",
    "Space",
    "State",
    "Trajectory",
    "VerletList",
    "check_model",
    "export",
    "fit",
    "io",
    "load_config",
    "models",
    "nearest_graph",
    "observables",
    "ops",
    "pair_turn",
    "plots",
    "radius_graph",
    "read",
    "schedules",
    "simulate",
    "start",
    "stream",
    "theory",
    "to_pandas",
    "voronoi_graph",
]


__getattr__ = lazy_names(__name__, _HOMES)
sys.meta_path.append(MovedModules())


def __dir__() -> list[str]:
    return __all__
