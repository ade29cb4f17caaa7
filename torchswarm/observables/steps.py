"""The steps of a recording, from which its jitter and its speed are estimated."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from torchswarm.ops import Vector, parts_of
from torchswarm.trajectory import Trajectory

BLOCKS = 32
"""Errors come from the scatter among so many parts of the recording."""
MEMORY = 10
"""The most frames over which jitter is found to be correlated."""
FEWEST_STEPS, MOST_STEPS = 100, 1_000_000


class Steps(NamedTuple):
    """The steps of all individuals end to end, as (D, step). NaN parts one individual from the next."""

    step: np.ndarray

    @staticmethod
    def of(run: Trajectory, frames: int = 1) -> Steps:
        """Over so many `frames` each. The few that are far too long, as at a swap of identities, are left out."""
        columns = max(1, MOST_STEPS // (run.frames * run.replicas + 1))
        coarse = run.cut(0, MOST_STEPS, frames)
        step = coarse.displacement[:, :, :: -(-run.particles // columns)].detach().cpu().double().numpy()
        step = np.pad(step.transpose(3, 0, 2, 1), [(0, 0)] * 3 + [(0, 2 * MEMORY)], constant_values=np.nan)
        steps = Steps(step.reshape(run.dimensions, -1))
        lengths = np.sqrt(steps.squares())
        if np.isfinite(lengths).any():
            middle, fast = np.quantile(lengths[np.isfinite(lengths)], [0.5, 0.95])
            steps.step[:, lengths > 1.01 * fast + 3 * (fast - middle)] = np.nan
        return steps

    def known(self) -> int:
        return int(np.isfinite(self.step[0]).sum())

    def squares(self) -> np.ndarray:
        return np.square(self.step).sum(0)

    def products(self) -> np.ndarray:
        """Those of each step and the next."""
        return (self.step[:, :-1] * self.step[:, 1:]).sum(0)

    def mean_length(self) -> float:
        return known_mean(np.sqrt(self.squares()))

    def mean_square(self) -> float:
        return known_mean(self.squares())

    def turns(self) -> np.ndarray:
        """(1 or 3, step): the turn from each step to the next."""
        steps = torch.from_numpy(self.step / (self.mean_length() or 1.0))
        turn = Vector(*steps[:, :-1]).angle_to(Vector(*steps[:, 1:]))
        return np.where(np.isnan(self.products()), np.nan, torch.stack(parts_of(turn)).numpy())

    def turn_variance(self) -> float:
        """About each axis across the heading."""
        return known_mean(np.square(self.turns()).sum(0)) / (len(self.step) - 1)


def block_estimate(blocks: np.ndarray) -> tuple[float, float]:
    blocks = blocks[np.isfinite(blocks)]
    if len(blocks) < BLOCKS // 4:
        return 0.0, math.nan
    return float(blocks.mean()), float(blocks.std(ddof=1) / math.sqrt(len(blocks)))


def known_mean(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan
