"""Active Brownian disks in LAMMPS, in float64."""

import functools
from collections.abc import Callable

import numpy as np
from harness import arguments, report
from lammps import lammps

SKINS = (0.3, 0.6, 1.2)
SETUP = """
units lj
dimension 2
atom_style hybrid dipole sphere
atom_modify map array
region box block 0 {size} 0 {size} -0.1 0.1
create_box 1 box
mass 1 1
"""
# μ = 1/3 and D_R = 1; a force of Pe = 80 gives v0 = 80/3.
DYNAMICS = """
pair_style lj/cut {cutoff}
pair_coeff * * 100 1
neighbor {skin} bin
neigh_modify every 1 delay 0 check yes
fix move all brownian/sphere 1.0 4711 gamma_t 3.0 gamma_r 1.0
fix propel all propel/self dipole 80
fix flat all enforce2d
timestep {dt}
thermo 0
compute msd all msd
thermo_style custom step c_msd[4]
run 0
"""


start, steps = arguments()


def prepare(skin: float) -> Callable[[], float]:
    count, heading = len(start["heading"]), start["heading"]
    engine = lammps(cmdargs=["-log", "none", "-screen", "none"])
    engine.commands_string(SETUP.format(size=start["size"]))
    position = np.column_stack([start["position"], np.zeros(count)])
    engine.create_atoms(count, list(range(1, count + 1)), [1] * count, position.ravel().tolist())
    order = engine.numpy.extract_atom("id")[:count] - 1
    dipole = np.column_stack([np.cos(heading), np.sin(heading), np.zeros(count), np.ones(count)])
    engine.numpy.extract_atom("mu", dim=4)[:count] = dipole[order]
    engine.commands_string(DYNAMICS.format(cutoff=2 ** (1 / 6), skin=skin, dt=start["dt"]))

    def run() -> float:
        engine.command(f"run {steps} pre no post no")
        return engine.numpy.extract_compute("msd", 0, 1)[3]

    return run


for skin in SKINS:
    report(f"skin {skin}", steps, functools.partial(prepare, skin))
