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

BLOWS_UP = "it blows up"


class Relaxation(NamedTuple):
    """`drift` says how a statistic still changes after the warm-up, if one does, and `shift` (K,) how far all do.

    `warmup_steps` is long enough, or else the longest that was tried, if the swarm never came to rest.
    """

    drift: str
    shift: Tensor
    warmup_steps: int


def relaxation(ensemble: Ensemble, point: Tensor, seed: int, longest: int) -> Relaxation:
    """Repeat the run from where it ended, until its statistics agree with those of a swarm up to four times as old.

    No warm-up of more than `longest` steps is tried. If noise could hide a drift that matters, the condition's own
    warm-up gets one run more, to be safe.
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
                change, stderr = (late - early).nanmean(0).abs(), spread_of(late - early) / replicas**0.5
                excess = (change / condition.precision().maximum(NEAR * stderr)).nan_to_num()
                if excess.max() <= 1:
                    break
                k, shift = int(excess.argmax()), (late - runs[0]).nanmean(0)
                first, last = runs[0][:, k].nanmean(), late[:, k].nanmean()
                drift = f"{list(condition.statistics)[k]} goes on from {first:.3g} to {last:.3g}"
                if warmup + (4 * age - 2) * length > longest:
                    break
                age *= 2
        except BlowUpError:
            return Relaxation(drift or BLOWS_UP, shift, warmup)
    unsure = (change + stderr > 2 * (condition.precision() + 2 * condition.forgiven())).any()
    if unsure and not drift and warmup == condition.warmup_steps and warmup + length <= longest:
        return Relaxation(drift, shift, warmup + length)
    return Relaxation(drift, shift, warmup + (2 * age - 2) * length)
