"""Are the error bars honest? Fits many independent recordings of one small flock.

Usage: python benchmarks/error_bars.py [FITS]
"""

import sys

import numpy as np
from recovery import CASES, Size, recover

import torchswarm as ts

CASE = CASES["vicsek"]._replace(space=ts.Periodic(5), size=Size(50, 300, 400, 2))

results = [recover(CASE, seed) for seed in range(100, 100 + int(sys.argv[1] if sys.argv[1:] else 40))]
print(f"{len(results)} fits, of which {sum(result.converged for result in results)} converged.\n")
print(
    "| parameter | bias | scatter | mean reported error | 95% intervals that cover the truth |\n|---|---|---|---|---|"
)
honest = True
for name in CASE.free:
    truth = getattr(CASE.truth, name).item()
    value, error = np.array([result.parameters[name][:2] for result in results]).T / truth
    covered, scatter = np.mean(np.abs(value - 1) < 1.96 * error), value.std(ddof=1)
    print(f"| {name} | {value.mean() - 1:+.2%} | {scatter:.2%} | {error.mean():.2%} | {covered:.0%} |")
    honest &= covered >= 0.85 and 1 / 1.5 < error.mean() / scatter < 1.5
sys.exit(0 if honest else "The intervals cover less than 85%, or the errors are off by more than a factor of 1.5.")
