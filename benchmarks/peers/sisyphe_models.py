"""Morin's model at α = 0, or the Morse mill if space is open, in Sisyphe, in float32."""

import functools
import math
from collections.abc import Callable

import torch
from harness import arguments, report, unit
from sisyphe.models import AttractionRepulsion, Vicsek

start, steps = arguments()
size = float(start["size"])


def flock(position: torch.Tensor, direction: torch.Tensor, cells: int) -> Vicsek:
    mean = {"name": "motsch_tadmor", "parameters": {}}
    sparse = {"block_sparse_reduction": cells > 1, "number_of_cells": cells}
    return Vicsek(position, direction, 0.5, float(start["noise"]), 1.0, 1.0, size, variant=mean, dt=0.01, **sparse)


def mill(position: torch.Tensor, direction: torch.Tensor, cells: int) -> AttractionRepulsion:
    """Its step is of Runge and Kutta's fourth order, with four evaluations of the forces."""
    velocity = direction * torch.tensor(start["speed"]).float()[:, None]
    return AttractionRepulsion(position, velocity, 1.0, 10.0, 1.6, 0.5, 0.5, 2.0, 1.0, 0.5, 0.01, p=1, isaverage=False)


def prepare(cells: int) -> Callable[[], float]:
    position, direction = torch.tensor(start["position"]).float(), torch.tensor(unit(start["heading"])).float()
    model = (flock if size < math.inf else mill)(position, direction, cells)
    next(model)  # compiles

    def run() -> float:
        for _ in range(steps):
            next(model)
        return model.vel.mean(0).norm() if size < math.inf else (model.pos - model.pos.mean(0)).norm(dim=1).mean()

    return run


for cells in (1, 25, 64, 196) if size < math.inf else (1,):
    report(f"block-sparse, {cells} cells" if cells > 1 else "dense", steps, functools.partial(prepare, cells))
