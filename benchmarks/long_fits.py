"""The time and the peak memory of `fit animal`, for 10,000 and for 100,000 frames of 20 animals.

Usage: python benchmarks/long_fits.py

Each fit runs in a process of its own, on one core, from a file that is simulated first.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import torchswarm as ts

ANIMALS, FRAMES = 20, (10_000, 100_000)


def cost(tracks: Path, fps: float) -> tuple[float, float]:
    """Seconds of processor time, and gigabytes."""
    command = [sys.executable, "-m", "torchswarm", "fit", "animal", "--data", tracks, "--fps", str(fps)]
    child = subprocess.Popen([*command, "--out", tracks.with_suffix("")], env=os.environ | {"OMP_NUM_THREADS": "1"})
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("The fit failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


if __name__ == "__main__":
    model, space = ts.load_config("animal").build_model(), ts.Circle(10)
    start = ts.start.random(model, space, ANIMALS, seed=1)
    position = ts.simulate(model, space, start, max(FRAMES), warmup_steps=2000).position[0].numpy()
    with tempfile.TemporaryDirectory() as folder:
        costs = []
        for frames in FRAMES:
            np.save(path := Path(folder) / f"{frames}.npy", position[:frames])
            costs.append(cost(path, 1 / model.dt.item()))
    for frames, (seconds, gigabytes) in zip(FRAMES, costs, strict=True):
        print(f"| {frames:,} | {seconds:.0f} s | {seconds / costs[0][0]:.2f} | {gigabytes:.2f} GB |")
