"""The compiled sums over neighbours behind the cues of `strides`.

The inner loops run over a block of frames, so they vectorise for a swarm of any size.
"""

import numpy as np

from torchswarm.compiler.cpu.jit import jit

BLOCK = 128
OF_TURN, OF_TURN_AHEAD, OF_PACE = range(3)


@jit
def mean_cues(rows: np.ndarray, focal: np.ndarray, radii: np.ndarray, box: np.ndarray, mode: int) -> np.ndarray:
    """(frame, radius, 2, n): the cues to turn along and toward. In 3D, n counts three components for each of `focal`.

    `rows` (row, frame, N) holds the position, the direction, the stride's length, and whether there is a heading. With
    the `mode` OF_TURN_AHEAD, both cues are multiplied by the cosine of the bearing. With OF_PACE, their first
    components are how much faster the neighbour is, and that cosine.
    """
    (fields, frames, count), parts = rows.shape, 1 if len(box) == 2 else 3
    cues = np.zeros((frames, len(radii), 2, len(focal) * parts), np.float32)
    block, pair = np.zeros((count, fields, BLOCK), np.float32), np.empty((1 + 2 * parts, BLOCK), np.float32)
    sums = np.empty((len(radii), 2 + 2 * parts, BLOCK), np.float32)
    ahead = np.empty(BLOCK, np.float32)
    for first in range(0, frames if len(radii) else 0, BLOCK):
        filled = min(BLOCK, frames - first)
        for row in range(fields):
            for t in range(filled):
                for j in range(count):
                    block[j, row, t] = rows[row, first + t, j]
        for k, i in enumerate(focal):
            sums[:] = 0
            for j in range(count):
                if j == i:
                    continue
                if parts == 1:
                    _pair_in_plane(block[i], block[j], box, pair)
                else:
                    _pair_in_3d(block[i], block[j], box, pair)
                if mode != OF_TURN:
                    _by_bearing(block[i], block[j], box, pair, ahead, mode)
                _add(pair, block[j, fields - 1], radii, sums)
            for t in range(filled):
                for r in range(len(radii)):
                    for part in range(parts):
                        along, toward = sums[r, 2 + 2 * part, t], sums[r, 3 + 2 * part, t]
                        cues[first + t, r, 0, k * parts + part] = along / max(sums[r, 0, t], 1)
                        cues[first + t, r, 1, k * parts + part] = toward / max(sums[r, 1, t], 1)
    return cues


@jit
def _shortest(gap: float, side: float) -> float:
    return gap - side * np.rint(gap * (np.float32(1) / side if side > 0 else np.float32(0)))


@jit
def _pair_in_plane(own: np.ndarray, other: np.ndarray, box: np.ndarray, pair: np.ndarray) -> None:
    """Fill `pair` with the distance, and then with the two cues for each component of a turn."""
    width, height = box[0], box[1]
    for t in range(BLOCK):
        dx, dy = _shortest(other[0, t] - own[0, t], width), _shortest(other[1, t] - own[1, t], height)
        pair[0, t] = np.sqrt(dx * dx + dy * dy + np.float32(1e-30))
        pair[1, t] = own[2, t] * other[3, t] - own[3, t] * other[2, t]
        pair[2, t] = (own[2, t] * dy - own[3, t] * dx) / pair[0, t]


@jit
def _pair_in_3d(own: np.ndarray, other: np.ndarray, box: np.ndarray, pair: np.ndarray) -> None:
    width, height, depth = box[0], box[1], box[2]
    for t in range(BLOCK):
        dx, dy = _shortest(other[0, t] - own[0, t], width), _shortest(other[1, t] - own[1, t], height)
        dz = _shortest(other[2, t] - own[2, t], depth)
        distance, x, y, z = np.sqrt(dx * dx + dy * dy + dz * dz + np.float32(1e-30)), own[3, t], own[4, t], own[5, t]
        pair[0, t] = distance
        pair[2, t], pair[4, t], pair[6, t] = (
            (y * dz - z * dy) / distance,
            (z * dx - x * dz) / distance,
            (x * dy - y * dx) / distance,
        )
    for part in range(3):
        a, b, along = 3 + (part + 1) % 3, 3 + (part + 2) % 3, pair[1 + 2 * part]
        for t in range(BLOCK):
            along[t] = own[a, t] * other[b, t] - own[b, t] * other[a, t]


@jit
def _by_bearing(
    own: np.ndarray, other: np.ndarray, box: np.ndarray, pair: np.ndarray, ahead: np.ndarray, mode: int
) -> None:
    """Change `pair` as the `mode` asks. `ahead` is room for the cosines."""
    dimensions = len(box)
    ahead[:] = 0
    for axis in range(dimensions):
        side, here, there, heading = box[axis], own[axis], other[axis], own[dimensions + axis]
        for t in range(BLOCK):
            ahead[t] += heading[t] * _shortest(there[t] - here[t], side) / pair[0, t]
    if mode == OF_PACE:
        mine, theirs, has_heading = own[2 * dimensions], other[2 * dimensions], other[2 * dimensions + 1]
        for t in range(BLOCK):
            faster = np.float32(2) * (theirs[t] - mine[t]) / (theirs[t] + mine[t] + np.float32(1e-30))
            pair[1, t], pair[2, t] = faster * has_heading[t], ahead[t]
    else:
        for row in range(1, len(pair)):
            for t in range(BLOCK):
                pair[row, t] *= ahead[t]


@jit
def _add(pair: np.ndarray, has_heading: np.ndarray, radii: np.ndarray, sums: np.ndarray) -> None:
    """Add to each radius's `sums`: the counts of both cues, and then the cues. A NaN is never near.

    The `radii` ascend. Most pairs stay beyond most of them for a whole block.
    """
    zero, one = np.float32(0), np.float32(1)
    for r in range(len(radii) - 1, -1, -1):
        radius, total, meetings = radii[r], sums[r], np.int32(0)
        for t in range(BLOCK):
            meetings += np.int32(pair[0, t] <= radius)
        if not meetings:
            break
        for t in range(BLOCK):
            near, heads, along, toward = pair[0, t] <= radius, has_heading[t], pair[1, t], pair[2, t]
            total[0, t] += heads if near else zero
            total[1, t] += one if near else zero
            total[2, t] += along if near else zero
            total[3, t] += toward if near else zero
        for row in range(3, len(pair)):
            cue, running = pair[row], total[row + 1]
            for t in range(BLOCK):
                value = cue[t]
                running[t] += value if pair[0, t] <= radius else zero
