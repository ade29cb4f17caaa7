"""Learn a school's laws by distance and bearing, and score their forecasts beside those of `steering`.

Usage: python training/fish_laws.py RECORDING FPS OUT [KEY=VALUE ...]

Both models are fitted to the first half of the recording, and scored on the second.
"""

import sys
from pathlib import Path

import torchswarm as ts
from torchswarm.config import user_layer

recording, fps, out, *overrides = sys.argv[1:]
settings = {"fps": float(fps), "holdout": 0.5, "method": "forecast"}
steering = ts.fit_model(user_layer("steering", overrides), recording, out=Path(out) / "steering", **settings)
tables = user_layer("tabulated", ["model.pooling=mean", "fit.knots=[10,3]", *overrides])
learned = ts.fit_model(tables, recording, out=Path(out) / "tabulated", **settings)
learned.plot().savefig(Path(out) / "laws.png", dpi=90)

footage = ts.fit.Footage.of(ts.read(recording, float(fps)).placed_in(learned.space))
later = ts.fit.Windows(footage.split(0.5)[1], learned.forecasts.horizon, learned.forecasts.lag)
alone = steering.model.replace(alignment=0, attraction=0, repulsion=0)
print("| model | held-out score | gain over `steering` |\n|---|---|---|")
for name, model in {"no interaction": alone, "steering": steering.model, "tabulated": learned.model}.items():
    print(f"| {name} | {later.score(model)} | {later.score(model, rival=steering.model)} |")
print(steering, learned, sep="\n")
