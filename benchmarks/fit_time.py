"""The time of the tutorial's fit, against that of another checkout.

Usage: python benchmarks/fit_time.py OTHER_CHECKOUT

Each follows its own tutorial's config on the same recording, in turn, three times after a run that compiles.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tank

checkouts = {"this": Path(__file__).parents[1], "other": Path(sys.argv[1]).resolve()}
seconds: dict[str, list[float]] = {name: [] for name in checkouts}
with tempfile.TemporaryDirectory() as folder:
    path = tank.pixels(tank.swim(tank.TRUTH, 30, 600, np.random.default_rng(1)), 4)
    np.save(Path(folder) / "tracks.npy", tank.as_array(path))
    for _ in range(4):
        for name, checkout in checkouts.items():
            config = re.findall(r"```yaml\n(.*?)```", (checkout / "docs" / "tutorial.md").read_text("utf-8"), re.DOTALL)
            (Path(folder) / "school.yaml").write_text(config[0], "utf-8")
            command = "-m torchswarm fit school.yaml --data tracks.npy --fps 20 --out fit --overwrite"
            environment, began = os.environ | {"PYTHONPATH": str(checkout)}, time.perf_counter()
            subprocess.run(
                [sys.executable, *command.split()], cwd=folder, env=environment, check=True, capture_output=True
            )
            seconds[name].append(time.perf_counter() - began)
medians = {name: statistics.median(times[1:]) for name, times in seconds.items()}
print(
    f"{medians['this']:.1f} s against {medians['other']:.1f} s: {medians['this'] / medians['other']:.2f} times as long."
)
