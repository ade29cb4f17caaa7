"""Fit recordings of `tank.py` by the command, as the tutorial does, with a worker on each core."""

import contextlib
import io
import json
import multiprocessing
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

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

Job = tuple[np.ndarray, list[str]]
"""A recording, and the arguments that follow the usual ones."""


def fit(job: Job) -> dict:
    """The content of fit.json."""
    from torchswarm.cli import main

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        np.save(data := Path(folder) / "tracks.npy", tank.as_array(job[0]))
        with contextlib.suppress(SystemExit):
            main(["fit", "steering", *SETTINGS, *job[1], "--data", str(data), "--out", f"{folder}/fit"])
        return json.loads((Path(folder) / "fit" / "fit.json").read_text())


def fit_all(jobs: list[Job]) -> Iterator[dict]:
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool() as pool:
        yield from pool.imap(fit, jobs)


def verdict(result: dict) -> str:
    """With the likely causes, if it is no match."""
    return ": ".join(filter(None, [result["verdict"], ", ".join(result["causes"])]))
