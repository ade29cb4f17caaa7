"""The memory that the kernels and the loop share, for one replica.

`rows` is a (row, particle) array in the run's precision. Its first rows are the state, and so a frame.

`table` lists neighbours for blocks of LANES particles side by side. Column c of a block holds the c-th
neighbour of each, so one vector instruction serves the whole block and nothing has to be scattered. A particle
that has run out of neighbours lists itself. Neighbours are in the order of their index, and one that is out of
range adds exactly zero: that is why neither the skin nor the moments of the searches change any bit of a run.
"""

LANES = 16
MOVE_LANES = 32
"""The update is a long chain of dependent operations. Two vectors at a time keep the processor busy."""

STATE_ROWS = ("x", "y", "image_x", "image_y", "heading", "speed", "turn")
ROWS = (*STATE_ROWS, "cos", "sin", "anchor_x", "anchor_y")
X, Y, ANCHOR_X, ANCHOR_Y = (ROWS.index(name) for name in ("x", "y", "anchor_x", "anchor_y"))

RECORDS = (("x", "y", "cos", "sin"), ("heading", "speed", "turn", "turn"))
"""Copies for neighbours to read, four numbers together: one load fetches what would take four gathers."""
FIRST_RECORD = len(ROWS)
FIRST_SUM = FIRST_RECORD + 4 * len(RECORDS)

COUNT, STRIDE, STEP, SEED, REPLICA = range(5)
"""The entries of the `counters` array."""


def row_length(particles: int) -> int:
    """Whole vectors, and an odd number of cache lines, so that the rows do not share cache sets."""
    return -(-particles // MOVE_LANES) * MOVE_LANES + LANES
