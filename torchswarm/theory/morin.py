"""Morin et al. 2015: the spinning state, and linear stability (Sec. III C)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike


def curvature(anticipation: ArrayLike, speed: float = 0.5, relaxation_time: float = 1.0) -> np.ndarray:
    """κ = sin α / (v0 τ), of the circles that all particles follow when there is no noise."""
    return np.sin(anticipation) / (speed * relaxation_time)


def relaxation_rate(anticipation: ArrayLike, relaxation_time: float = 1.0) -> np.ndarray:
    """cos α / τ: the rate at which a heading returns to its neighbours', in a flock and in the spinning state alike.

    Eqs. 4 and 5. Both states are linearly unstable where it is negative, for α > π/2.
    """
    return np.cos(anticipation) / relaxation_time


def spinning_onset(anticipation: ArrayLike, dt: float = 0.01, relaxation_time: float = 1.0) -> np.ndarray:
    """The noise sin²α · dt / (π τ²) below which a flock starts to spin, in mean field. This is not in the paper.

    With a mean spin Σ, a step turns by Σ sin α dt/τ plus noise of variance 2η dt. The next mean spin is then
    erf(Σ sin α √(dt/4η) / τ), whose slope at zero passes 1 at this noise.
    """
    return np.sin(anticipation) ** 2 * dt / (math.pi * relaxation_time**2)


def uniform_spread(width: float, height: float | None = None) -> float:
    """δr of particles that fill a box evenly: the mean distance from its centre, 0.3826 L in a square."""
    a, b = width / 2, (width if height is None else height) / 2
    return math.hypot(a, b) / 3 + (a * a / b * math.asinh(b / a) + b * b / a * math.asinh(a / b)) / 6
