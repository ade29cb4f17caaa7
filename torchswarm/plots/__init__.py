"""Pictures of swarms, of their laws and of their states. Each function that draws takes an `ax`."""

from torchswarm.plots.diagram import state_diagram
from torchswarm.plots.swarm import animate, render, snapshot
from torchswarm.plots.turns import turn_map

__all__ = ["animate", "render", "snapshot", "state_diagram", "turn_map"]
