"""The memory that the kernels and the loop share, for one replica.

`rows` is a (row, particle) array in the run's precision. Its first rows are the state, and so a frame.
A large swarm is put in the order of its cells for each stretch, so that neighbours are close in memory. `ids` then
holds each particle's own index, which alone decides its noise and its place in a sum.

A vector holds LANES particles, and they meet their neighbours in one of two ways.

*Listed.* `table` has a block for each LANES particles, from `starts[block]` on. Column c of a block holds the c-th
neighbour of each, and a particle that has run out lists itself. Neighbours are in the order of their ids, and
one out of range adds exactly zero, so neither the skin nor the moments of the searches change any bit of a run.

*Tiled.* `table` holds the particles sorted by cell, anew at each step. A tile is up to LANES of them that lie side
by side, and all meet each particle of the cells around. `starts` holds the number of tiles, and then for each: its
first and last slot, its number of runs of slots to meet, and the begin and end of each run.
"""

from torchswarm.compiler.binding import STATE_ROWS

LANES = 16
TILE = 15
"""The entries of `starts` for one tile: three, and six runs."""
MOVE_LANES = 32
"""The update is a long chain of dependent operations. Two vectors at a time keep the processor busy."""

ROWS = (*STATE_ROWS, "cos", "sin", "anchor_x", "anchor_y", "species")
X, ANCHOR_X, SPECIES = map(ROWS.index, ("x", "anchor_x", "species"))

RECORDS = (("x", "y", "cos", "sin"), ("heading", "speed", "turn", "species"))
"""Copies for neighbours to read, four numbers together: one load fetches what would take four gathers."""
FIRST_RECORD = len(ROWS)
FIRST_SUM = FIRST_RECORD + 4 * len(RECORDS)

COUNT, STRIDE, STEP, SEED, REPLICA, BEGIN, END = range(7)
"""The entries of the `counters` array. A thread moves the particles from `BEGIN` up to `END`."""


def row_length(particles: int) -> int:
    """Whole vectors, and an odd number of cache lines, so that the rows do not share cache sets."""
    return -(-particles // MOVE_LANES) * MOVE_LANES + LANES
