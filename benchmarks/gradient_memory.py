"""The peak memory of a gradient through 10,000 steps of 10,000 disks, above that of the import."""

import math
import resource
import time

import psutil

import torchswarm as ts
from torchswarm.models import SheaStark

PARTICLES = STEPS = 10_000

imported = psutil.Process().memory_info().rss
model, space = SheaStark(torque=0.0).learn("peclet"), ts.Periodic(math.sqrt(PARTICLES * math.pi / 4 / 0.05))
start, began = ts.start.lattice(model, space, PARTICLES), time.perf_counter()
run = ts.simulate(model, space, start, STEPS, STEPS)
(run.unwrapped()[:, -1] - start.position).square().sum(-1).mean().backward()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
print(f"{(peak - imported) / 1e6:.0f} MB, in {time.perf_counter() - began:.0f} s. dMSD/dPe = {model.peclet.grad:.3g}")
