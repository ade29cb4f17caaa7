"""Simulate a flock, keep only its positions, and recover its parameters from a start that is off by a factor of 2."""

import sys
import time
from pathlib import Path

import torchswarm as ts
from torchswarm.cli.console import print_location, print_table, progress_bar
from torchswarm.fit import quiet_trainer

HIDDEN = {"noise": 0.25, "radius": 1.0}
START = {"noise": 0.5, "radius": 0.5}
STATISTICS = ["polarization", "local_alignment", "heading_persistence", "nearest_neighbor_distance"]

out = Path(sys.argv[1] if len(sys.argv) > 1 else time.strftime("runs/demo-%Y%m%d-%H%M%S"))
truth, space = ts.models.Vicsek(**HIDDEN), ts.Periodic(10)
print("Simulating a flock of 200 with Vicsek's model. The first run on a machine also compiles the engine.")
flock = ts.simulate(truth, space, ts.start.random(truth, space, 200, seed=1), steps=400, warmup_steps=500)

fit = ts.fit.SwarmFit(ts.models.Vicsek(**START), free=list(HIDDEN))
data = ts.fit.SwarmData(ts.fit.Recorded(flock.as_recorded(), STATISTICS))
with progress_bar("Fitting", fit.iterations) as advance:
    quiet_trainer(out, advance).fit(fit, data)

found = fit.result.parameters
errors = {name: found[name].value / value - 1 for name, value in HIDDEN.items()}
rows = [
    (
        name,
        START[name],
        HIDDEN[name],
        f"{found[name].value:.4f} ± {found[name].stderr:.4f}",
        f"{errors[name]:+.1%}",
    )
    for name in HIDDEN
]
print_table(("parameter", "start", "hidden", "recovered", "off by"), rows)
print_location(out)
if max(map(abs, errors.values())) > 0.05:
    sys.exit("The fit is more than 5% off.")
