"""How long a swarm takes to forget its start, measured by letting it run on."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.errors import BlowUpError
from torchswarm.fit.search.ensemble import Ensemble
from torchswarm.fit.search.glance import NEAR, spread_of
from torchswarm.fit.targets.conditions import Typed


class Relaxation(NamedTuple):
    """`drift` says how a statistic still changes after the warm-up, if one does, and `shift` (K,) how far all do.

    `warmup_steps` is long enough, or else the longest that was tried, if the swarm never came to rest.
    """

    drift: str
    shift: Tensor
    warmup_steps: int


def relaxation(ensemble: Ensemble, point: Tensor, seed: int, longest: int) -> Relaxation:
    """Repeat the run from where it ended, until its statistics agree with those of a swarm up to four times as old.

    No warm-up of more than `longest` steps is tried.
    """
    condition, warmup = ensemble.condition, ensemble.warmup_steps
    assert isinstance(condition, Typed)
    replicas, length = condition.replicas * ensemble.copies, warmup + condition.frames * ensemble.every
    drift, shift, age = "", torch.zeros_like(condition.target), 1
    with warnings.catch_warnings(action="ignore"):
        try:
            (outcome,) = ensemble.run_points(point[None], [replicas], seed)
            runs, group = [condition.recordings(outcome.series)], [point.expand(replicas, -1)]
            while True:
                while len(runs) < 4 * age:
                    (outcome,) = ensemble.run_rows(group, outcome.final, seed, condition.frames, warmup)
                    runs.append(condition.recordings(outcome.series))
                early, late = (torch.stack(some).nanmean(0) for some in (runs[age - 1 : 2 * age - 1], runs[2 * age :]))
                if not (changing := _changing(condition, early, late)):
                    return Relaxation(drift, shift, warmup + (2 * age - 2) * length)
                drift, shift = drift or changing, (late - runs[0]).nanmean(0)
                if warmup + (4 * age - 2) * length > longest:
                    return Relaxation(drift, shift, warmup + (2 * age - 2) * length)
                age *= 2
        except BlowUpError:
            return Relaxation(drift or "the swarm blows up when it runs on", shift, warmup)


def _changing(condition: Typed, early: Tensor, late: Tensor) -> str:
    """The statistic whose replicas (R, K) have changed most clearly, if by more than both chance and the precision."""
    change = (late - early).nanmean(0).abs()
    by_chance = NEAR * spread_of(late - early) / len(late) ** 0.5
    excess = (change / by_chance.maximum(condition.precision())).nan_to_num()
    if excess.max() <= 1:
        return ""
    k = int(excess.argmax())
    name = list(condition.statistics)[k]
    return f"{name} goes on from {early[:, k].nanmean():.3g} to {late[:, k].nanmean():.3g}"
