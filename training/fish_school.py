"""Do interactions explain a school? Fit the first half of a recording with and without them, and compare on the second.

Usage: python training/fish_school.py RECORDING FPS OUT [KEY=VALUE ...]
"""

import sys
from pathlib import Path

import torchswarm as ts
from torchswarm.config import user_layer

ALONE = {"alignment": 0, "attraction": 0, "repulsion": 0, "free": ["speed", "noise", "wall_avoidance"]}

recording, fps, out, *overrides = sys.argv[1:]
held_out = []
for name, settings in {"school": {}, "alone": ALONE}.items():
    config = user_layer("steering", overrides)
    found = ts.fit_model(config, recording, fps=float(fps), holdout=0.5, out=Path(out) / name, **settings)
    print(found)
    held_out.append(found.held_out.statistics)

school, alone = held_out
print("\n| second half | recorded | with interactions | without |\n|---|---|---|---|")
means_only = [name for name in school if name in ts.observables.OBSERVABLES]  # a response has no relative misfit
misfits = {name: [fit[name].fitted / fit[name].target - 1 for fit in held_out] for name in means_only}
for name, (first, second) in misfits.items():
    values = school[name].target, school[name].fitted, first, alone[name].fitted, second
    print("| {} | {:.4g} | {:.4g} ({:+.1%}) | {:.4g} ({:+.1%}) |".format(name, *values))
means = [sum(abs(pair[k]) for pair in misfits.values()) / len(misfits) for k in (0, 1)]
print("| mean relative misfit | | {:.1%} | {:.1%} |".format(*means))
