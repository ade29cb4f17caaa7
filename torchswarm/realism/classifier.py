"""Whether boosted trees can tell short clips of single individuals from those of the recording."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

CLIP = 15
"""The steps in a clip."""
FOLDS = 4
FEWEST_CLIPS, MOST_CLIPS = 40, 3000
TELLING = 0.02
"""A measure gives a model away if the accuracy falls by so much without it."""

Clips = dict[str, Tensor]
"""For each measure, its mean and its standard deviation (clip, 2). The clips are in the order of time."""


class Discrimination(NamedTuple):
    """The `accuracy` is 0.5 by chance, and NaN if there are too few clips. The `giveaways` are measures."""

    accuracy: float
    giveaways: list[str]


def clips_of(values: Mapping[str, Tensor]) -> Clips:
    """From each measure's values (B, T, N). A clip counts if its individual is seen for most of it."""
    like = values["speed"]
    count = like.shape[1] // CLIP

    def cut(tensor: Tensor) -> Tensor:
        return tensor.expand_as(like)[:, : count * CLIP].unflatten(1, (count, CLIP)).transpose(2, 3)

    places = (cut(like).isfinite().sum(-1) > 2 * CLIP // 3).nonzero()
    chosen, clips = _evenly(places, min(len(places), MOST_CLIPS)).unbind(1), {}
    for name, tensor in values.items():
        steps = cut(tensor)[chosen]
        mean = steps.nanmean(1, keepdim=True)
        clips[name] = torch.cat([mean, (steps - mean).square().nanmean(1, keepdim=True).sqrt()], 1)
    return clips


def discriminate(recorded: Clips, other: Clips, seed: int) -> Discrimination:
    """Each quarter of the clips is told by trees that have seen only the other three."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from threadpoolctl import threadpool_limits

    names = [name for name in other if recorded[name].isfinite().any()]
    count = min(len(recorded["speed"]), len(other["speed"]), MOST_CLIPS)
    if count < FEWEST_CLIPS:
        return Discrimination(math.nan, [])
    sides = [torch.stack([_evenly(clips[name], count) for name in names], 1) for clips in (recorded, other)]
    features, label = torch.cat(sides).numpy(), np.repeat([0, 1], count)
    features = np.where(np.isnan(features), np.nanmedian(features, 0), features)  # a gap is the tracker's doing
    fold, random = np.tile(np.arange(count) * FOLDS // count, 2), np.random.default_rng(seed)

    right = np.zeros(1 + len(names))
    with threadpool_limits(1):  # the trees are small, and threads would wait for each other
        for held_out in (fold == k for k in range(FOLDS)):
            trees = HistGradientBoostingClassifier(max_iter=50, max_depth=4, learning_rate=0.2, max_bins=64)
            trees.fit(features[~held_out].reshape(-1, 2 * len(names)), label[~held_out])
            # The clips as they are, and then with each measure shuffled in turn.
            trials = np.repeat(features[held_out][None], 1 + len(names), 0)
            for k in range(len(names)):
                trials[1 + k, :, k] = random.permutation(trials[0, :, k])
            guesses = trees.predict(trials.reshape(-1, 2 * len(names))).reshape(len(trials), -1)
            right += (guesses == label[held_out]).sum(1)
    accuracy, *without = (right / len(label)).tolist()
    ranked = sorted(zip(without, names, strict=True))
    return Discrimination(accuracy, [name for left, name in ranked if accuracy - left > TELLING][:3])


def _evenly(rows: Tensor, count: int) -> Tensor:
    return rows[torch.arange(count) * len(rows) // max(count, 1)]
