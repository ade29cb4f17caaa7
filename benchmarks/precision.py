"""How far float32 spoils the steps of each preset: `python benchmarks/precision.py [preset ...]`.

One replica runs to its end in float32. Each of the next steps is then taken in both precisions, from the same state and
with the same noise. The error is the root mean square of their difference over that of the step. The bias is the
difference along the heading, over the distance that the particles go by their own speed.
"""

import sys
import warnings

import torch

import torchswarm as ts

STEPS = 300


def next_state(model: ts.models.Model, space: ts.Space, state: ts.State, steps: int = 1) -> ts.State:
    return ts.simulate(model, space, state, steps, steps).final


def row(name: str) -> str:
    config = ts.load_config(name, ["replicas=1"])
    model, space = config.build_model(), config.space.build()
    with warnings.catch_warnings(record=True, action="always", category=ts.StepSizeWarning) as caught:
        state = next_state(model, space, config.build_start(model), config.run.warmup_steps + config.run.steps)
    errors, steps, biases, drifts = [], [], [], []
    for _ in range(STEPS):
        wide = state.to(dtype=torch.float64)
        exact, state = next_state(model, space, wide), next_state(model, space, state)
        errors.append(space.separation(exact.position, state.position.double()))
        steps.append(space.separation(wide.position, exact.position))
        biases.append((errors[-1] * wide.direction).sum(-1))
        drifts.append(exact.speed * model.dt)
    error = torch.stack(errors).norm() / torch.stack(steps).norm()
    bias = torch.stack(biases).sum() / torch.stack(drifts).sum()
    return f"| `{name}` | {torch.stack(steps).norm(dim=-1).mean():.1e} | {error:.0e} | {bias:.0e} | {len(caught)} |"


if __name__ == "__main__":
    print("| preset | step | error | bias | warnings |\n|---|---|---|---|---|")
    for preset in sys.argv[1:] or ts.presets():
        print(row(preset), flush=True)
