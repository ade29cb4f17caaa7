"""`ts.read` against a bare `pandas.read_csv`, on long tables of one and ten million rows.

Each read has a process of its own. Times are the best of three, and memory is the rise of the peak.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

INDIVIDUALS = 1000


def write(path: Path, rows: int) -> None:
    generator, frames = np.random.default_rng(0), rows // INDIVIDUALS
    paths = generator.uniform(0, 1000, (INDIVIDUALS, 2)) + generator.normal(size=(frames, INDIVIDUALS, 2)).cumsum(0)
    frame, individual = np.indices((frames, INDIVIDUALS)).reshape(2, -1)
    x, y = paths.reshape(-1, 2).round(3).T
    table = pd.DataFrame({"frame": frame, "id": individual, "x": x, "y": y})
    table.loc[generator.random(rows) < 0.02, ["x", "y"]] = np.nan
    table.to_csv(path, index=False)


def read_once(reader: str, path: str) -> None:
    import torchswarm as ts

    read = {"pandas": pd.read_csv, "torchswarm": ts.read}[reader]
    ts.read(np.zeros((2, 2, 2)), axes="frame,individual,xy")  # loads the modules
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    read(path)
    print(time.perf_counter() - began, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)


def main() -> None:
    print("| rows | pandas | torchswarm | ratio | pandas's memory | torchswarm's |\n|---|---|---|---|---|---|")
    for rows in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, __file__, "write", path := f"{folder}/tracks.csv", str(rows)], check=True)
            runs = [
                [
                    subprocess.check_output([sys.executable, __file__, name, path]).split()
                    for name in ("pandas", "torchswarm")
                ]
                for _ in range(3)
            ]
        (theirs, their_memory), (ours, our_memory) = np.array(runs, float).min(0)
        print(
            f"| {rows:,} | {theirs:.2f} s | {ours:.2f} s | {ours / theirs:.2f} | {their_memory:.0f} MB | "
            f"{our_memory:.0f} MB |"
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["write"]:  # apart, since a child inherits its parent's peak
        write(Path(sys.argv[2]), int(sys.argv[3]))
    elif sys.argv[1:]:
        read_once(*sys.argv[1:])
    else:
        main()
