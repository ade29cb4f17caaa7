"""Vicsek's model with vectorial noise in pyvicsek, with its compiled kernel, in float64.

It normalises the mean heading before adding the noise, so the two models agree only in an ordered flock.
"""

from collections.abc import Callable

import vicsek
from harness import arguments, report, unit
from vicsek.models.particle import Particle

start, steps = arguments()


def prepare() -> Callable[[], float]:
    particles = [
        Particle(place, velocity, str(k), "bird")
        for k, (place, velocity) in enumerate(zip(start["position"], unit(start["heading"]), strict=True))
    ]
    model = vicsek.Vicsek(float(start["size"]), particles, 1.0, 0.5, float(start["noise"]), seed=0)

    def run() -> float:
        for _ in range(steps):
            model.step()
        return model.order_parameter()

    return run


with vicsek.use_kernel(True, threads=1):
    report("C kernel", steps, prepare)
