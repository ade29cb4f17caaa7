"""Means with error bars that allow for correlation in time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.errors import choose
from torchswarm.observables.base import OBSERVABLES, Series, observable_names
from torchswarm.trajectory import Trajectory

BLOCKS = (12, 96)
"""The fewest and the most blocks of time behind a covariance."""


class Estimate(NamedTuple):
    """A mean over replicas and frames, and its standard error. Either is NaN if there is too little data."""

    mean: float
    stderr: float

    def __str__(self) -> str:
        """The value to the second digit of its error."""
        mean, error = self
        if not 0 < error < math.inf:
            return "–" if math.isnan(mean) else f"{mean:.3g}" + " ± ∞" * (error == math.inf)
        digits = min(max(0, 1 - math.floor(math.log10(error))), 5 - math.floor(math.log10(abs(mean) or 1)))
        return f"{mean:.{max(digits, 0)}f} ± {error:.{max(digits, 0)}f}"


UNKNOWN = Estimate(math.nan, math.nan)


class Covariance(NamedTuple):
    """That of K means (K, K), and the number of independent samples that it rests on."""

    matrix: Tensor
    samples: float

    @staticmethod
    def pooled(estimates: Sequence[Covariance]) -> Covariance:
        """From independent estimates of one covariance."""
        matrices, samples = zip(*estimates, strict=True)
        return Covariance(torch.stack(matrices).mean(0), sum(samples))

    def shrunk(self) -> Tensor:
        """Drawn toward its diagonal, the more so the fewer the samples: their correlations are mostly noise."""
        share = min(max(len(self.matrix) / self.samples, 0.02), 0.8)
        return self.matrix.lerp(self.matrix.diagonal().diag(), share)


def measure(run: Trajectory, names: Iterable[str] | None = None) -> dict[str, Estimate]:
    """The named observables, or all of them, with error bars."""
    return {name: estimate(series) for name, series in series_of(run, names).items()}


def series_of(run: Trajectory, names: Iterable[str] | None = None) -> dict[str, Series]:
    """The named observables, or all of them, frame by frame."""
    names = names or observable_names(run.space.walled, run.dimensions)
    return {name: choose("observable", name, OBSERVABLES).series(run) for name in names}


def estimate(series: Series) -> Estimate:
    """The mean, and an error from the autocovariance summed by Geyer's initial positive sequence.

    Deviations are from the mean of all replicas. If replicas settle in different states, the autocovariance
    does not decay, and the error becomes that of the replicas' own means. A single run that is not much longer
    than its correlation time cannot show that, and its error is too small.
    """
    if not series.weight.sum() > 0:
        return UNKNOWN
    mean, deviation = _deviations(series)
    if series.weight.count_nonzero() < 2:
        return Estimate(mean, math.nan)
    replicas, frames = deviation.shape
    power = torch.fft.rfft(deviation, 2 * frames).abs().square().mean(0)
    autocovariance = torch.fft.irfft(power, 2 * frames)[: frames + frames % 2] / frames
    pairs = autocovariance.view(-1, 2).sum(-1)
    lags = 2 * max(1, int((pairs > 0).cumprod(0).sum()))
    # In a short run that alternates, the sum can cancel to nothing by chance. Stan sets the same floor.
    least = autocovariance[0].item() / math.log10(max(replicas * frames, 10))
    variance = max((2 * autocovariance[:lags].sum() - autocovariance[0]).item(), least)
    # Taking the mean off removes as many frames' worth of variance as the window of lags spans.
    spanned = 2 * (1 - torch.arange(min(lags, frames)) / frames).sum().item() - 1
    if replicas * frames - spanned < 1:  # a handful of frames: all we can do is take them as independent
        variance, spanned = autocovariance[0].item(), 1.0
    return Estimate(mean, math.sqrt(variance / (replicas * frames - spanned)))


def covariance(series: Sequence[Series]) -> Covariance:
    """That of the means of K observables of one run, from blocks of time.

    Where the run allows, a block is four times as long as the slowest observable's correlation time.
    """
    deviations, replicas = [_deviations(one)[1] for one in series], len(series[0].value)
    errors = torch.tensor([estimate(one).stderr for one in series], dtype=torch.float64)
    # A series is worth as many independent samples as its variance is larger than its mean's.
    worth = (torch.stack([one.square().mean() for one in deviations]) / errors.square()).nan_to_num(math.inf)
    blocks = math.ceil(min(max(worth.min().item() / 2, BLOCKS[0]), BLOCKS[1]) / replicas)
    blocks = min(blocks, *(one.shape[1] for one in deviations))
    shares = torch.stack(
        [torch.cat([part.sum(1) for part in one.tensor_split(blocks, 1)]) / one.numel() for one in deviations]
    )
    samples = max(1, replicas * blocks - 1)
    return Covariance(shares @ shares.T * (samples + 1) / samples, samples)


def _deviations(series: Series) -> tuple[float, Tensor]:
    """The weighted mean, and each frame's weighted deviation from it (B, T), in float64."""
    value, weight = (tensor.detach().cpu().double() for tensor in series)
    mean = (value * weight).sum() / weight.sum()
    return mean.item(), (value - mean) * weight / weight.mean()
