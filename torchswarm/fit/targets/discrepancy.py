"""How far a wrong model must be allowed to miss its statistics.

Standard errors alone would let one precise statistic, which the model cannot match, drag every parameter. So each
statistic gets a further variance, which is the same share of its natural scale for all (the model discrepancy of
Kennedy and O'Hagan, J. R. Stat. Soc. B 63, 425, 2001). It is zero for a model that matches.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchswarm.fit.targets.kinds import REGRESSIONS, kind_of

SHARES = torch.logspace(-2.5, 2, 91).tolist()
FAR = 3.0
"""No miss counts for more than so many errors, unless it is in an essential statistic."""
ESSENTIAL = 0.15
"""Such a statistic never gets a larger share. Else a fit could give up the swarm, and match its turns the better."""


def discrepancy(names: Sequence[str], natural: Tensor, misses: Tensor, variance: Tensor, slack: float) -> Tensor:
    """(K, K): the least covariance that chance needs, beyond its `variance`, to explain the `misses`.

    `natural` (K, K) is that at a share of 1. The essential statistics get none until the others have had `slack`.
    """
    kinds, misses = [kind_of(name) for name in names], misses.nan_to_num()
    essential = torch.tensor([kind.essential for kind in kinds])
    shares = torch.zeros_like(misses)
    if _misfit(misses, variance) > 1 + 2 * math.sqrt(2 / len(names)):  # two standard deviations of χ² / K
        # The responses of one regression go wrong together, and can do so by any amount.
        groups = [kind.family if kind.family in REGRESSIONS else "" for kind in kinds]
        for group in set(groups):
            rows = torch.tensor([one == group for one in groups])
            shares[rows] = _least_share(misses[rows], variance[rows], natural.diagonal()[rows])
    shares = shares.where(~essential, (shares - slack).clamp(0, ESSENTIAL))
    covariance = natural * shares.outer(shares)
    beyond = ((misses / FAR).square() - variance - covariance.diagonal()).clamp(min=0)
    return covariance + (beyond * ~essential).diag()


def _least_share(misses: Tensor, variance: Tensor, natural: Tensor) -> float:
    return next((one for one in (0.0, *SHARES) if _misfit(misses, variance + one**2 * natural) <= 1), SHARES[-1])


def _misfit(misses: Tensor, variance: Tensor) -> float:
    return (misses.square() / variance).clamp(max=FAR**2).nanmean().item()
