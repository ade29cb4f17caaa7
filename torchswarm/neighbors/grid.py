"""The layout of a cell list, for the torch search and the compiled one alike."""

import math


def grid_shape(
    width: float, height: float, depth: float, radius: float, count: int, rounding: float
) -> tuple[tuple[int, int, int], tuple[int, int, int]]:
    """Cells along x, y and z, each at least `radius` wide, then the columns, rows and layers of their table.

    The plane has a `depth` of zero. The table has about four entries a particle at most. A larger grid is folded onto
    it, like a periodic tiling, so empty space costs nothing. `rounding` is the machine epsilon of the coordinates.
    """
    if radius == math.inf:
        return (1, 1, 1), (1, 1, 1)
    side = radius + 16 * rounding * max(width, height, depth, radius)
    nx, ny, nz = max(1, int(width / side)), max(1, int(height / side)), max(1, int(depth / side))
    layers = min(nz, int((4 * count + 27) ** (1 / 3))) if nz > 1 else 1
    entries = 4 * count // layers + 9
    rows = min(ny, int(math.sqrt(entries)))
    columns = min(nx, entries // rows)
    rows = min(ny, entries // columns)
    # Whole tiles, so that the fold fits a periodic box.
    return (nx - nx % columns, ny - ny % rows, nz - nz % layers), (columns, rows, layers)
