"""Fit recordings of `tank.py` as the tutorial does, with a worker on each core."""

import multiprocessing
import os
import warnings
from collections.abc import Iterator

import numpy as np
import tank

FREE = ["noise", "alignment", "attraction", "repulsion", "wall_avoidance"]
KNOWN = ("alignment_radius", "attraction_radius", "repulsion_radius", "wall_range")
SETTINGS = [
    *(f"model.{name}={tank.TRUTH[name]}" for name in KNOWN),
    f"space.radius={tank.RADIUS}",
    f"fit.free={','.join(FREE)}",
    "fit.holdout=0.25",
]

Job = tuple[np.ndarray, float, list[str]]
"""A recording, its frames per second, and the overrides that follow the usual ones."""


def fit(job: Job) -> dict:
    """The content of fit.json."""
    import torchswarm as ts
    from torchswarm.config import user_layer

    path, fps, overrides = job
    with warnings.catch_warnings(action="ignore"):
        return ts.fit_model(user_layer("steering", [*SETTINGS, *overrides]), tank.as_array(path), fps=fps).describe()


def fit_all(jobs: list[Job]) -> Iterator[dict]:
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool() as pool:
        yield from pool.imap(fit, jobs)


def verdict(result: dict) -> str:
    """With the likely causes, if it is no match."""
    return ": ".join(filter(None, [result["verdict"], ", ".join(result["causes"])]))
