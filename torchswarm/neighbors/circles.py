"""The test of Voronoi neighbours, in arithmetic that vector lanes, Numba, CUDA and tensors all take.

Two particles are neighbours if some circle through both is empty. With the second at d from the first, the centres of
those circles lie on the pair's bisector, at d/2 + t·d⊥/2. A third particle at q is outside the circle if
t·side < power, which bounds t from above if side > 0, and from below if side < 0. Particles nearby usually settle the
matter. If the smallest circle that they allow reaches beyond them, a search asks whether it is empty, so distant
particles and images count too.

No number is written here, since it would turn a float32 kernel into float64.
"""

from torchswarm.ops import Value

TOUCH = {64: 1e-10, 32: 1e-5}
"""By the bits of a number. A shared edge shorter than this, relative to the pair's distance, is a point."""


def side_and_power(x: Value, y: Value, dx: Value, dy: Value) -> tuple[Value, Value]:
    """d × q and q·(q − d). In terms of q − d, both are exactly zero for the pair's own ends, even if products fuse."""
    return x * (y - dy) - y * (x - dx), x * (x - dx) + y * (y - dy)


def has_edge(low: Value, high: Value, touch: Value) -> Value:
    """Whether t has room between its bounds. Cells that meet in a point, as in a square lattice, have none."""
    return high - low > touch + touch


def twice_center(dx: Value, dy: Value, t: Value) -> tuple[Value, Value]:
    """The circle's diameter through the first particle."""
    return dx - t * dy, dy + t * dx


def intrudes(side: Value, power: Value, t: Value, zero: Value) -> Value:
    """Whether a distant particle is inside the circle at t. It can be only on the side to which that circle bulges."""
    return (side * t > zero) & (power < t * side)
