"""Simulate a flock, keep only its positions, and recover its parameters from a start that is off by a factor of 2."""

import sys
import time
from pathlib import Path

import torchswarm as ts

HIDDEN = {"noise": 0.25, "radius": 1.0}
START = {"noise": 0.5, "radius": 0.5}
STATISTICS = ["polarization", "local_alignment", "heading_persistence", "nearest_neighbor_distance"]

out = Path(sys.argv[1] if len(sys.argv) > 1 else time.strftime("runs/demo-%Y%m%d-%H%M%S"))
truth, space = ts.models.Vicsek(**HIDDEN), ts.Periodic(10)
print("Simulating a flock of 200 with Vicsek's model. The first run on a machine also compiles the engine.")
flock = ts.simulate(truth, space, ts.start.random(truth, space, 200, seed=1), steps=400, warmup_steps=500)

found = ts.fit_model(ts.models.Vicsek(**START), flock.as_recorded(), free=list(HIDDEN), statistics=STATISTICS, out=out)
print(found)

errors = {name: found.parameters[name].value / value - 1 for name, value in HIDDEN.items()}
for name, error in errors.items():
    print(f"The {name} began at {START[name]} and was truly {HIDDEN[name]}. The fit is {error:+.1%} off.")
print(f"Open {out / 'report.html'} in a browser, or run: .venv/bin/tensorboard --logdir {out / 'tensorboard'}")
if max(map(abs, errors.values())) > 0.05:
    sys.exit("The fit is more than 5% off.")
