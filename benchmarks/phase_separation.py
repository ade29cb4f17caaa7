"""Do active disks separate as they do in LAMMPS? Usage: python benchmarks/phase_separation.py PEERS_PYTHON

The critical point is near Pe = 44 and a packing of 0.49, in the units of `ActiveBrownian`. At that packing, the local
density must have one peak at Pe = 20, and two at Pe = 100. There, LAMMPS goes on from one of our states, and both of
its densities must lie within 5% of ours. Errors come from five blocks of each run.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from speed import Workload, run_peer

import torchswarm as ts

PARTICLES, PACKING, DT, RADIUS, LIMIT = 4096, 0.5, 4e-5, 4.0, 0.05
SPACE = ts.Periodic((PARTICLES * np.pi / 4 / PACKING) ** 0.5)
WARMUP, OURS, THEIRS, BELOW = 30, 200, 80, 20
"""In units of 1/D_R. The first tenth of LAMMPS's run is left out."""
FRAMES = 4
"""In each unit."""


def packings(run: ts.Trajectory) -> list[float]:
    """That of each phase. A peak counts if the valley beside it is less than half as high.

    Each particle weighs as much as the area that it has to itself, or the few of the gas would hardly show. A phase
    holds those on its side of the middle between the peaks, and its packing is their median.
    """
    found = ts.observables.density_distribution(run, RADIUS)
    packing, chance = found.x.numpy() * np.pi / 4, found.value[0].numpy() / np.arange(1, PARTICLES + 1)
    smooth = gaussian_filter1d(chance, 1)
    peaks, about = find_peaks(smooth, height=0.02 * smooth.max(), prominence=0)
    peaks = peaks[about["prominences"] > smooth[peaks] / 2]
    phase = np.digitize(np.arange(len(chance)), (peaks[1:] + peaks[:-1]) / 2)
    below = [np.cumsum(chance * (phase == k)) for k in range(len(peaks))]
    return [np.interp(one[-1] / 2, one, packing + packing[1] / 2) for one in below]


def describe(name: str, run: ts.Trajectory) -> np.ndarray:
    size, whole = run.frames // 5, np.array(packings(run))
    blocks = [one for k in range(5) if len(one := packings(run.cut(k * size, (k + 1) * size))) == len(whole)]
    errors = np.std(blocks, 0, ddof=1) / np.sqrt(len(blocks))
    print(f"{name}: " + " and ".join(f"{one:.4f} ± {error:.4f}" for one, error in zip(whole, errors, strict=True)))
    return whole


def ours(peclet: float, time: float) -> tuple[ts.models.Model, ts.Trajectory]:
    model = ts.models.ActiveBrownian(peclet=peclet, dt=DT)
    state = ts.start.lattice(model, SPACE, PARTICLES, seed=1)
    steps, every = round(time / DT), round(1 / FRAMES / DT)
    return model, ts.simulate(model, SPACE, state, steps, every, warmup_steps=round(WARMUP / DT))


def main(python: Path) -> bool:
    mixed = describe("Pe = 20", ours(20, BELOW)[1])
    model, run = ours(100, OURS)
    separated = describe("Pe = 100", run)
    with tempfile.TemporaryDirectory() as folder:
        work, name = Workload(model, SPACE, PARTICLES, "", 0, round(THEIRS / DT)), f"{folder}/frames.npy"
        run_peer(python, "LAMMPS", work, run.final, name, str(THEIRS * FRAMES))
        frames = torch.from_numpy(np.load(name))[None, THEIRS * FRAMES // 10 :, :, :2]
    theirs = describe("Pe = 100, LAMMPS", ts.Trajectory(frames).placed_in(SPACE))
    return (len(mixed), len(separated), len(theirs)) == (1, 2, 2) and (abs(separated / theirs - 1) < LIMIT).all()


if __name__ == "__main__":
    sys.exit(0 if main(Path(sys.argv[1]).absolute()) else "The phases differ.")
