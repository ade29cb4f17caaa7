"""Who is near whom. No search here has a limit on neighbours, and none drops a pair."""

from torchswarm.neighbors.graph import BACKENDS, nearest_graph, radius_graph, voronoi_graph
from torchswarm.neighbors.verlet import VerletList

__all__ = ["BACKENDS", "VerletList", "nearest_graph", "radius_graph", "voronoi_graph"]
