"""Is the posterior calibrated, and does it show what the data cannot tell?

Usage: python benchmarks/posteriors.py PICTURE

Calibration (Talts et al. 2018): draw parameters from the priors, simulate a recording at each, and rank the true values
among the posterior's draws. The ranks must be uniform, by Kolmogorov and Smirnov's test at p > 0.01.

The ridge: given the polarization alone, the noise and the radius must correlate by more than 0.7.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import tank
from scipy import stats

import torchswarm as ts
from torchswarm.fit.methods.posterior import Posterior, Prior
from torchswarm.plots.inference import corner_figure

TRIALS = 300
PRIORS = {
    "noise": Prior("loguniform", (0.03, 0.5)),
    "alignment": Prior("uniform", (0, 2)),
    "attraction": Prior("normal", (0.5, 0.4)),
}


def calibrated() -> bool:
    random = np.random.default_rng(1)
    tracks = tank.as_array(tank.jitter(tank.swim(tank.TRUTH, 8, 400, random), 0.1, random))
    model, space = ts.models.Steering(**tank.TRUTH), ts.Circle(tank.RADIUS)
    simulator = ts.simulator(model, tracks, fps=20, free=list(PRIORS), space=space)
    posterior = Posterior(simulator, PRIORS, 3000)
    truths = np.stack([prior.values_at(random.normal(size=TRIALS)) for prior in PRIORS.values()], 1)
    draws = np.stack([posterior.draws(observed, 500).to_numpy() for observed in simulator(truths)], 1)
    ranks, p_values = (draws < truths).mean(0), []
    for name, rank, width in zip(PRIORS, ranks.T, draws.std(0).mean(0) / truths.std(0), strict=True):
        p_values.append(stats.kstest(rank, "uniform").pvalue)
        covered = np.mean(abs(rank - 0.5) < 0.45)
        print(f"{name}: p = {p_values[-1]:.2f}, {covered:.0%} in the 90% interval, {width:.2f} of the prior's width")
    return min(p_values) > 0.01


def shows_the_ridge(picture: Path) -> bool:
    priors = {"noise": {"uniform": [0.1, 0.8]}, "radius": {"uniform": [0.3, 2]}}
    sizes = {"particles": 50, "space": ts.Periodic(5), "steps": 400, "warmup_steps": 200}
    with warnings.catch_warnings(action="ignore", category=ts.FitWarning):
        found = ts.fit_model(
            "vicsek", free=list(priors), targets={"polarization": 0.7}, posterior=True, priors=priors, **sizes
        )
    corner_figure(found.posterior).savefig(picture, dpi=80)
    correlation = found.posterior.corr().loc["noise", "radius"]
    print(f"The noise and the radius correlate by {correlation:.2f}.", *found.messages)
    return correlation > 0.7


if __name__ == "__main__":
    sys.exit(0 if calibrated() & shows_the_ridge(Path(sys.argv[1])) else "Not every check has passed.")
