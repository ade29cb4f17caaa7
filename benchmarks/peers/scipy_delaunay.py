"""SciPy's Delaunay triangulation alone, once a step, in float64. It simulates nothing, so there is no check."""

import math

from harness import arguments, report
from scipy.spatial import Delaunay

start, steps = arguments()


def run() -> float:
    for _ in range(steps):
        Delaunay(start["position"])
    return math.nan


report("Qhull", steps, lambda: run)
