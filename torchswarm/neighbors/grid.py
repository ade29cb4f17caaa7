"""The layout of a cell list, for the torch search and the compiled one alike."""

import math


def grid_shape(width: float, height: float, radius: float, count: int, rounding: float) -> tuple[int, int, int, int]:
    """Cells along x and y, each at least `radius` wide, then the columns and rows of the table that holds them.

    The table has about four entries a particle at most. A larger grid is folded onto it, like a periodic
    tiling, so empty space costs nothing. `rounding` is the machine epsilon of the coordinates.
    """
    if radius == math.inf:
        return 1, 1, 1, 1
    side = radius + 16 * rounding * max(width, height, radius)
    nx, ny = max(1, int(width / side)), max(1, int(height / side))
    entries = 4 * count + 9
    rows = min(ny, int(math.sqrt(entries)))
    columns = min(nx, entries // rows)
    rows = min(ny, entries // columns)
    return (
        nx - nx % columns,
        ny - ny % rows,
        columns,
        rows,
    )  # whole tiles, so that the fold fits a periodic box
