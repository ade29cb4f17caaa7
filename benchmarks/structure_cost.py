"""What the measures of structure cost, on one core, for a gas at density 1. Times are in µs per particle and frame."""

import functools

import torch
from speed import best_time

import torchswarm as ts
from torchswarm.observables.structure import STRUCTURES

SIZES = 10**4, 10**5
MEASURES = {name: one for name, one in ts.observables.OBSERVABLES.items() if one.on_request}
MEASURES |= {name: one.curve for name, one in STRUCTURES.items()}


def gas(particles: int, dimensions: int) -> ts.Trajectory:
    model, space = ts.models.Vicsek(noise=1), ts.Periodic(particles ** (1 / dimensions), dimensions)
    return ts.simulate(model, space, ts.start.random(model, space, particles), max(SIZES) // particles)


if __name__ == "__main__":
    torch.set_num_threads(1)
    runs = [gas(particles, dimensions) for dimensions in (2, 3) for particles in SIZES]
    print("| measure | 2D, N = 10⁴ | 10⁵ | 3D, N = 10⁴ | 10⁵ |\n|---|---|---|---|---|")
    for name, measure in MEASURES.items():
        fitting = runs[:2] if getattr(measure, "planar", False) else runs
        costs = [1e6 * best_time(functools.partial(measure, run)) / max(SIZES) for run in fitting]
        print(f"| `{name}` | " + " | ".join([f"{cost:.2g}" for cost in costs] + [""] * (4 - len(costs))) + " |")
