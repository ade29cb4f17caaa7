"""What the peers' scripts share. Each runs in the peers' environment, as python SCRIPT START.npz STEPS."""

import json
import sys
import time
from collections.abc import Callable

import numpy as np

ROUNDS = 2


def arguments() -> tuple[dict[str, np.ndarray], int]:
    """The start, with its `position`, `heading`, `speed` and `size` and the model's values, and the steps."""
    return dict(np.load(sys.argv[1])), int(sys.argv[2])


def unit(heading: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(heading), np.sin(heading)])


def report(setting: str, steps: int, prepare: Callable[[], Callable[[], float]]) -> None:
    """Time what `prepare` returns, which runs the steps and gives the statistic that shows its physics."""
    times = []
    for _ in range(ROUNDS):
        run, began = prepare(), time.perf_counter()
        check = float(run())
        times.append(time.perf_counter() - began)
    print(json.dumps({"setting": setting, "seconds": min(times) / steps, "check": check}), flush=True)
