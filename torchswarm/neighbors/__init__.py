"""Who is near whom. No search here has a limit on neighbours, and none drops a pair."""

from torchswarm.neighbors.graph import BACKENDS, radius_graph, voronoi_graph
from torchswarm.neighbors.verlet import VerletList

__all__ = ["BACKENDS", "VerletList", "radius_graph", "voronoi_graph"]
