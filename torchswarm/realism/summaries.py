"""Each measure as sums by block of time, on bins and lags that the recording alone has fixed.

`sums` gives a row for each block. Rows add, and the other methods take such a total.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchswarm.realism.measures import Measure, Motion
from torchswarm.units import ANGLE

RESOLUTION = 0.02
"""Every value is blurred by this share of the recording's mean. Else a constant would be unlike any other constant."""
FINEST_ANGLE = 0.05
"""In degrees. Rounding alone turns a straight track by less."""
QUANTILES = (0.01, *np.arange(1, 20) / 20, 0.99)
SHOWN_BINS = 40
LAGS, LONGEST_LAG, JUDGED_LAG = 48, 300, 50
"""A correlation is drawn at so many lags, up to the second number of steps, and is judged up to the third."""
ORIGINS = 200_000
"""A correlation takes about so many pairs at each lag, from all over the run."""


class Histogram:
    """A distribution. Its distance is Hellinger's, on bins that hold equal shares of the recording."""

    def __init__(self, measure: Measure, recorded: Tensor, least_blur: float) -> None:
        self.measure, known = measure, recorded[recorded.isfinite()]
        self.blur = max(RESOLUTION * known.abs().mean().item(), FINEST_ANGLE if measure.unit == ANGLE else least_blur)
        blurred = self.blurred(known, torch.Generator().manual_seed(0)).numpy()
        self._edges = torch.from_numpy(np.quantile(blurred, QUANTILES))
        low, high = np.quantile(blurred, [0.002, 0.998])
        margin = (high - low) / 4 * bool(measure.size)
        self._shown = torch.linspace(max(low - margin, min(low, 0)), high + margin, SHOWN_BINS + 1, dtype=known.dtype)
        self.x = (self._shown[1:] + self._shown[:-1]) / 2

    def blurred(self, values: Tensor, generator: torch.Generator) -> Tensor:
        return values + self.blur * torch.randn(values.shape, generator=generator)

    def sums(self, values: Tensor, block: Tensor, blocks: int) -> Tensor:
        """The total, the counts in the bins that are judged, and those in and beside the bins that are shown."""
        known = values.isfinite()
        values, block = values[known], block[:, :, None].expand_as(known)[known]
        columns = [torch.bincount(block, values, blocks)[:, None].double()]
        for edges in (self._edges, self._shown):
            cell = block * (len(edges) + 1) + torch.bucketize(values, edges)
            columns.append(torch.bincount(cell, minlength=blocks * (len(edges) + 1)).view(blocks, -1))
        return torch.cat(columns, 1)

    def distance(self, one: Tensor, other: Tensor) -> float:
        first, second = (self._counts(total) / self._counts(total).sum() for total in (one, other))
        return (1 - (first * second).sqrt().sum()).clamp(min=0).sqrt().item()

    def mean(self, total: Tensor) -> float:
        return (total[0] / self._counts(total).sum()).item()

    def curve(self, total: Tensor) -> Tensor:
        """The share in each bin round `x`."""
        return total[-SHOWN_BINS - 1 : -1] / self._counts(total).sum()

    def _counts(self, total: Tensor) -> Tensor:
        return total[1 : len(self._edges) + 2]


class Correlogram:
    """A correlation in time. Its distance is half the RMS difference of two curves, and so also runs from 0 to 1.

    A `centered` one is of the deviations from the mean. A signal that varies by less than `blur` has no correlation.
    Where a tracker has `kept_ids`, pairs span the false steps that were cut out. Else long lags would see only the
    calm stretches. Where it has not, the lags end when most pairs would span two tracks.
    """

    def __init__(self, measure: Measure, recording: Motion, blur: float, centered: bool, kept_ids: bool) -> None:
        self.measure, self.blur, self.centered, self.kept_ids = measure, blur, centered, kept_ids
        longest = max(1, min(LONGEST_LAG, recording.run.frames // 4))
        self.lags = sorted({1 + round((longest - 1) * (k / LAGS) ** 2) for k in range(LAGS + 1)})
        if not kept_ids and (track := recording.run.track) is not None:
            self.lags = [k for k in self.lags if k == 1 or (track[:, k:] == track[:, :-k]).double().mean() > 0.5]
        self.x = recording.run.interval * torch.tensor(self.lags, dtype=torch.float64)
        self._judged = torch.tensor(self.lags) <= JUDGED_LAG

    def sums(self, motion: Motion, block: Tensor, blocks: int) -> Tensor:
        """At each lag: the number of pairs, and the sums of their products, their squares and their values."""
        vectors, track = self.measure.of(motion), motion.run.track
        assert vectors is not None
        every, frames = math.ceil(vectors[..., 0].numel() / ORIGINS), vectors.shape[1]
        sums = vectors.new_zeros(blocks, len(self.lags), 4)
        for k, lag in enumerate(self.lags):
            before, after = slice(0, max(0, frames - lag), every), slice(lag, None, every)
            first, second = vectors[:, before], vectors[:, after]
            product = (first * second).sum(-1)
            known = product.isfinite()
            if track is not None and not self.kept_ids:
                known &= track[:, before] == track[:, after]
            square, value = (first.square() + second.square()).sum(-1) / 2, (first + second)[..., 0] / 2
            terms = [term.where(known, 0.0).sum(2) for term in (known.double(), product, square, value)]
            sums[:, k].index_add_(0, block[:, before].flatten(), torch.stack(terms, -1).flatten(0, 1))
        return sums.flatten(1)

    def distance(self, one: Tensor, other: Tensor) -> float:
        return (self.curve(one) - self.curve(other))[self._judged].square().nanmean().sqrt().item() / 2

    def mean(self, total: Tensor) -> float:
        """Over the lags that are judged."""
        return self.curve(total)[self._judged].nanmean().item()

    def curve(self, total: Tensor) -> Tensor:
        count, *sums = total.view(-1, 4).T
        product, square, value = (one / count for one in sums)
        offset = value.square() if self.centered else 0.0
        return (product - offset) / (square - offset + self.blur**2)


Summary = Histogram | Correlogram
