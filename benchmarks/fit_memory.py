"""The peak memory of a fit against the length of its warm-up and the number of its iterations."""

import os
import subprocess
import sys
import tempfile

# The target cannot be reached, so the fit goes on until its steps no longer gain.
FIT = "fit vicsek particles=100 space.size=7 replicas=8 run.steps=200 run.every=2 fit.targets.polarization=1.5"
FIT += " fit.scan=0"


def peak_megabytes(estimator: str, warmup: int, iterations: int) -> float:
    settings = f"fit.estimator={estimator} run.warmup_steps={warmup} fit.iterations={iterations} fit.validate_every=0"
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "torchswarm", *FIT.split(), *settings.split(), "--out", out]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    return usage.ru_maxrss / 1024


peak_megabytes("finite_differences", 1, 1)  # compiles
print("| estimator | 200 steps of warm-up, 6 iterations | 20,000 steps | 24 iterations |\n|---|---|---|---|")
for estimator in ("finite_differences", "autograd"):
    base, warm, long = (peak_megabytes(estimator, *size) for size in ((200, 6), (20_000, 6), (200, 24)))
    print(f"| {estimator} | {base:.0f} MB | {warm / base:.2f}× | {long / base:.2f}× |")
