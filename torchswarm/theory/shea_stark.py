"""Shea and Stark 2025: the free particle, and the edge and the tip of a worm (Appendices D and F).

Units are σ, k_BT and τ_R. A sheet heads along x, and a positive angle points into it. Torques are in units of
T0 ρ R², where T0 is the model's `torque`, the strength of alignment. The appendices take the strength of
cohesion for T0, so their torques are twice these.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from torchswarm.errors import InputError, require_count
from torchswarm.models.shea_stark import CONTACT, DIFFUSION


def free_msd(time: ArrayLike, peclet: float = 80.0) -> np.ndarray:
    """4Dt + 2v0² (t − 1 + e^−t), the mean squared displacement of a lone active Brownian particle."""
    t = np.asarray(time, dtype=float)
    return 4 * DIFFUSION * t + 2 * (peclet * DIFFUSION) ** 2 * (t + np.expm1(-t))


def free_heading_correlation(time: ArrayLike) -> np.ndarray:
    """e^−t."""
    return np.exp(-np.asarray(time, dtype=float))


def edge_torque(angle: ArrayLike, cohesion_ratio: float = 0.5) -> np.ndarray:
    """On a particle at the edge of a uniform sheet (Eqs. D3 to D5)."""
    return cohesion_ratio * np.cos(angle) - math.pi / 2 * np.sin(angle)


def edge_tilt(cohesion_ratio: float = 0.5) -> float:
    """The stable angle at the edge of a uniform sheet: arctan(1/π) in the paper."""
    return math.atan2(cohesion_ratio, math.pi / 2)


def hexagonal_tilts(radius: float, layers: int = 2, cohesion_ratio: float = 0.5) -> list[float]:
    """The stable angles in the outer layers of a close-packed sheet, from the edge inward (Appendix D.2).

    Each layer sees those outside it at the angles already found, and all others along x. Sites at exactly
    `radius` count.
    """
    require_count("layers", layers)
    if not CONTACT <= radius < 1000:
        raise InputError(f"the radius must reach a neighbour, at {CONTACT:.4f}, and be below 1000, not {radius}.")
    span = 2 * math.ceil(radius / CONTACT)
    column, row = np.mgrid[-span : span + 1, -span : span + 1]
    site = CONTACT * (column + row * np.exp(1j * math.pi / 3))
    near = (site != 0) & (abs(site) <= radius * (1 + 1e-9))
    site, row = site[near], row[near]
    tilts = np.zeros(layers + span)
    for layer in range(layers):
        there = row + layer >= 0
        pull = np.exp(1j * tilts[row[there] + layer]) + cohesion_ratio * site[there] / abs(site[there])
        tilts[layer] = np.angle(pull.sum())
    return tilts[:layers].tolist()


def tip_torque(angle: ArrayLike, half_angle: float, cohesion_ratio: float = 0.5) -> np.ndarray:
    """On a particle at the tip of a uniform wedge that opens behind it by twice `half_angle` (Eqs. F10 to F12)."""
    return -tip_stiffness(half_angle, cohesion_ratio) * np.sin(angle)


def tip_stiffness(half_angle: ArrayLike, cohesion_ratio: float = 0.5) -> np.ndarray:
    """How firmly the leader is turned back to the worm's heading (Eq. F13). It is stable where this is positive."""
    return np.asarray(half_angle) - cohesion_ratio * np.sin(half_angle)
