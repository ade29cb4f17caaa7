"""Our fit beside StochasticForceInference (SFI), on the same recordings.

Usage: python benchmarks/force_inference.py PEERS_PYTHON

`unknown_laws.py` simulates 20 particles of one speed. Both programs know the shapes of its two torques, and find their
strengths, which are 1. The error is the RMS over both strengths and the seeds. Both run on one core. Each time includes
what is compiled anew for each recording, and ours includes the tests behind the verdict.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
import unknown_laws

import torchswarm as ts
from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models import Turning, fields
from torchswarm.noise import Noise

FRAMES, SEEDS, JITTERS, SUBSTEPS = 2000, (1, 2), (0, 0.1, 0.3), (2, 8)


class Shaped(Turning):
    attraction = fields.quantity(0.3, low=-np.inf)
    alignment = fields.quantity(0.3, low=-np.inf)
    radius = fields.radius(unknown_laws.REACH)

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        toward = 0.5 * (d.distance - 1.2) * ops.exp(-d.squared / 5) * i.direction.cross(d.direction)
        along = 0.25 * ops.exp(-(d.distance - 1.5) * (d.distance - 1.5)) * i.direction.cross(j.direction)
        return ((self.attraction * toward + self.alignment * along) * self.within(d, self.radius),)

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        return self.steer(i, sums[0], noise)


def ours(path: np.ndarray, interval: float) -> dict:
    recording = ts.Trajectory(torch.from_numpy(path)[None], interval=interval)
    recording, began = recording.placed_in(ts.Periodic(unknown_laws.SIZE), unwrapped=True), time.perf_counter()
    model, free = Shaped(noise=1.0, speed=0.8, dt=unknown_laws.DT), ["attraction", "alignment", "noise", "speed"]
    found = ts.fit_model(model, recording, free=free, threads=1, validate_every=0).parameters
    return {"strengths": [found[name].value for name in free[:2]], "seconds": time.perf_counter() - began}


def theirs(python: str, path: np.ndarray, interval: float, noisy: bool) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "recording.npz", path=path, interval=interval, noisy=noisy)
        script = Path(__file__).parent / "peers" / "force_inference.py"
        done = subprocess.run([python, script, file], check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def cells(results: list[dict]) -> str:
    error = np.sqrt(np.mean([(np.array(one["strengths"]) - 1) ** 2 for one in results]))
    return f"{error:.1%} | {np.mean([one['seconds'] for one in results]):.0f} s"


def main(python: str) -> None:
    print("| time between frames | jitter, in steps | our error | our time | SFI's error | SFI's time |")
    print("|---|---|---|---|---|---|")
    for substeps in SUBSTEPS:
        for jitter in JITTERS:
            interval = substeps * unknown_laws.DT
            paths = [unknown_laws.record(seed, FRAMES, jitter, substeps, 0.0)[0] for seed in SEEDS]
            both = (
                [ours(path, interval) for path in paths],
                [theirs(python, one, interval, jitter > 0) for one in paths],
            )
            print(f"| {interval:g} | {jitter} | {' | '.join(map(cells, both))} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.FitWarning)  # the errors are printed
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    torch.set_num_threads(1)
    main(sys.argv[1])
