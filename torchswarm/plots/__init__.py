"""Pictures of swarms and of their states."""

from torchswarm.plots.diagram import state_diagram
from torchswarm.plots.swarm import picture, snapshot

__all__ = ["picture", "snapshot", "state_diagram"]
