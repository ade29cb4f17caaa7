"""Our fit beside StochasticForceInference (SFI), on the same recordings.

Usage: python benchmarks/force_inference.py PEERS_PYTHON

`unknown_laws.py` simulates 6 particles of one speed. Both programs know the shapes of its two torques, and find their
strengths, which are 1. The error is the RMS over both strengths and the seeds. Each seed has its own core. A time
includes what is compiled anew for each recording, and ours includes the tests behind the verdict.
"""

import functools
import itertools
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
import unknown_laws

import torchswarm as ts
from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models import Turning, fields
from torchswarm.noise import Noise

PARTICLES, FRAMES, SEEDS, JITTERS, SUBSTEPS = 6, 4000, (1, 2), (0, 0.1, 0.3), (2, 8)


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


def cells(results: Sequence[dict]) -> str:
    error = np.sqrt(np.mean([(np.array(one["strengths"]) - 1) ** 2 for one in results]))
    return f"{error:.1%} | {np.mean([one['seconds'] for one in results]):.0f} s"


def both(python: str, substeps: int, jitter: float, seed: int) -> tuple[dict, dict]:
    interval, (path, _) = (
        substeps * unknown_laws.DT,
        unknown_laws.record(seed, FRAMES, jitter, substeps, 0.0, PARTICLES),
    )
    return ours(path, interval), theirs(python, path, interval, jitter > 0)


def take_a_core(cores: Any) -> None:
    warnings.simplefilter("ignore", ts.FitWarning)  # the errors are printed
    os.sched_setaffinity(0, [cores.get()])
    torch.set_num_threads(1)


def main(python: str) -> None:
    print("| time between frames | jitter, in steps | our error | our time | SFI's error | SFI's time |")
    print("|---|---|---|---|---|---|")
    context, usable = multiprocessing.get_context("spawn"), sorted(os.sched_getaffinity(0))[: len(SEEDS)]
    cores = context.Queue()
    for core in usable:
        cores.put(core)
    with ProcessPoolExecutor(len(usable), context, take_a_core, (cores,)) as pool:
        for substeps, jitter in itertools.product(SUBSTEPS, JITTERS):
            results = zip(*pool.map(functools.partial(both, python, substeps, jitter), SEEDS), strict=True)
            print(f"| {substeps * unknown_laws.DT:g} | {jitter} | {' | '.join(map(cells, results))} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
