"""Recordings from the plain NumPy tank of the benchmarks."""

import functools

import numpy as np
import tank
import torch

import torchswarm as ts

TANK = ts.Circle(tank.RADIUS)
TRUE_MODEL = ts.models.Steering(**tank.TRUTH)


@functools.cache
def swum(fish=12, frames=400, speed_scatter=0.0, **truth):
    return tank.swim(tank.TRUTH | truth, fish, frames, np.random.default_rng(0), speed_scatter)


def recording(path, space=TANK):
    return ts.Trajectory(torch.from_numpy(tank.as_array(path))[None], space, tank.TRUTH["dt"])


def rng(seed=1):
    return np.random.default_rng(seed)
