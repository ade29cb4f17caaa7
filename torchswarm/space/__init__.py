"""Geometry: how far apart two particles are, and what happens at an edge.

Like the laws, the rules here are written in `ops`, so that every engine runs the same ones. `kinds` has the spaces,
and `shapes` has the walls and obstacles that they are built from.
"""

from torchswarm.space.base import Placed, Size, Space
from torchswarm.space.kinds import SPACES, Channel, Circle, Open, Periodic, Polygon, Rectangle, Ring, Sphere, space_of
from torchswarm.space.shapes import Wall

__all__ = [
    "SPACES",
    "Channel",
    "Circle",
    "Open",
    "Periodic",
    "Placed",
    "Polygon",
    "Rectangle",
    "Ring",
    "Size",
    "Space",
    "Sphere",
    "Wall",
    "space_of",
]
