"""The fused engine against LAMMPS on active Brownian disks, one core against one. Run it with `make bench`.

Both start from the same relaxed swarm and take turns, and each keeps its best time. LAMMPS tries several skins.
The mean squared displacements show that they simulate the same physics.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchswarm as ts

WORKLOADS = (
    (986, 0.025, 20_000),
    (986, 0.4, 20_000),
    (16_048, 0.4, 2_000),
)  # particles, packing fraction, steps
SKINS = (0.2, 0.4, 0.8, 1.6)
ROUNDS = 2
GOAL = 4.0


def run_lammps(python: Path, start: Path, skin: float, steps: int) -> dict[str, float]:
    script = Path(__file__).parent / "peers" / "lammps_abp.py"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "LD_LIBRARY_PATH": str(python.parent.parent / "lib")}
    command = [str(python), str(script), str(start), str(skin), str(steps)]
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def compare(python: Path, particles: int, packing: float, steps: int) -> bool:
    """Print one row of the table, and say whether it meets the goal."""
    model = ts.models.SheaStark(torque=0.0)
    space = ts.Periodic(math.sqrt(particles * math.pi / 4 / packing))
    state = ts.start.lattice(model, space, particles, seed=1, dtype=torch.float64)
    state = ts.simulate(model, space, state, 25_000, every=25_000).final
    state = state.replace(image=torch.zeros_like(state.image))

    ours: dict[torch.dtype, list[ts.Trajectory]] = {torch.float32: [], torch.float64: []}
    theirs = []
    with tempfile.TemporaryDirectory() as folder:
        start = Path(folder) / "start.npz"
        np.savez(start, position=state.position[0], heading=state.heading[0], size=space.size[0], dt=model.dt)
        for _ in range(ROUNDS):
            theirs += [run_lammps(python, start, skin, steps) | {"skin": skin} for skin in SKINS]
            for dtype, runs in ours.items():
                runs.append(ts.simulate(model, space, state.to(dtype=dtype), steps, every=steps, threads=1))

    best = min(theirs, key=lambda run: run["seconds"])
    seconds = [best["seconds"], *(min(run.seconds for run in runs) for runs in ours.values())]
    peer, single, double = (1e9 * time / (particles * steps) for time in seconds)
    msd = (ours[torch.float32][0].unwrapped()[:, -1] - state.position).square().sum(-1).mean().item()
    print(
        f"| N = {particles:,}, Φ = {packing} | {peer:.1f} (skin {best['skin']}) | {single:.1f} ({peer / single:.1f}×) "
        f"| {double:.1f} ({peer / double:.1f}×) | {best['msd']:.3g} / {msd:.3g} |",
        flush=True,
    )
    return peer / single >= GOAL and abs(msd / best["msd"] - 1) < 0.1


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| ns per particle and step | LAMMPS, float64 | ours, float32 | ours, float64 | MSD, LAMMPS / ours |")
    print("|---|---|---|---|---|")
    met = [compare(Path(sys.argv[1]).absolute(), *workload) for workload in WORKLOADS]
    sys.exit(0 if all(met) else f"A workload is less than {GOAL:g} times faster, or its MSD is 10% off.")
