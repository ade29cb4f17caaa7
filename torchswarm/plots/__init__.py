"""Pictures of swarms."""

from torchswarm.plots.swarm import picture, snapshot

__all__ = ["picture", "snapshot"]
