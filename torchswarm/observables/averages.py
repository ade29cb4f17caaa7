"""Means with error bars that allow for correlation in time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.errors import choose
from torchswarm.observables.base import OBSERVABLES, Series
from torchswarm.trajectory import Trajectory

BLOCKS = 32


class Estimate(NamedTuple):
    """A mean over replicas and frames, and its standard error. Either is NaN if there is too little data."""

    mean: float
    stderr: float


class Covariance(NamedTuple):
    """That of K means (K, K), and about how many independent samples it rests on."""

    matrix: Tensor
    samples: float

    def shrunk(self) -> Tensor:
        """Drawn toward its diagonal, the more so the fewer the samples: their correlations are mostly noise."""
        share = min(max(len(self.matrix) / self.samples, 0.05), 0.8)
        return self.matrix.lerp(self.matrix.diagonal().diag(), share)


def measure(run: Trajectory, names: Iterable[str] | None = None) -> dict[str, Estimate]:
    """The named observables, or all of them, with error bars."""
    return {name: estimate(series) for name, series in series_of(run, names).items()}


def series_of(run: Trajectory, names: Iterable[str] | None = None) -> dict[str, Series]:
    """The named observables, or all of them, frame by frame."""
    return {name: choose("observable", name, OBSERVABLES).series(run) for name in names or OBSERVABLES}


def estimate(series: Series) -> Estimate:
    """The mean, and an error from the autocovariance summed by Geyer's initial positive sequence.

    Deviations are from the mean of all replicas. If replicas settle in different states, the autocovariance
    does not decay, and the error becomes that of the replicas' own means. A single run that is not much longer
    than its correlation time cannot show that, and its error is too small.
    """
    if not series.weight.sum() > 0:
        return Estimate(math.nan, math.nan)
    mean, deviation = _deviations(series)
    if series.weight.count_nonzero() < 2:
        return Estimate(mean, math.nan)
    replicas, frames = deviation.shape
    power = torch.fft.rfft(deviation, 2 * frames).abs().square().mean(0)
    autocovariance = torch.fft.irfft(power, 2 * frames)[: frames + frames % 2] / frames
    pairs = autocovariance.view(-1, 2).sum(-1)
    lags = 2 * max(1, int((pairs > 0).cumprod(0).sum()))
    variance = max((2 * autocovariance[:lags].sum() - autocovariance[0]).item(), 0.0)
    # Taking the mean off removes as many frames' worth of variance as the window of lags spans.
    spanned = 2 * (1 - torch.arange(min(lags, frames)) / frames).sum().item() - 1
    if replicas * frames - spanned < 1:  # a handful of frames: all we can do is take them as independent
        variance, spanned = autocovariance[0].item(), 1.0
    return Estimate(mean, math.sqrt(variance / (replicas * frames - spanned)))


def covariance(series: Sequence[Series]) -> Covariance:
    """That of the means of K observables of one run. Correlations come from blocks of time."""
    errors = torch.tensor([estimate(one).stderr for one in series], dtype=torch.float64).nan_to_num()
    replicas = len(series[0].value)
    blocks = min(-(-BLOCKS // replicas), *(one.value.shape[1] for one in series))
    deviations = [_deviations(one)[1] for one in series]
    sums = torch.stack([torch.cat([part.sum(1) for part in one.tensor_split(blocks, 1)]) for one in deviations])
    unit = torch.nn.functional.normalize(sums, dim=1, eps=1e-300)
    # A series is worth as many independent samples as its variance is larger than its mean's.
    worth = (torch.stack([one.square().mean() for one in deviations]) / errors.square()).nan_to_num(math.inf)
    samples = max(3.0, min(worth.min().item(), sums.shape[1]))
    return Covariance((unit @ unit.T).fill_diagonal_(1.0) * errors.outer(errors), samples)


def _deviations(series: Series) -> tuple[float, Tensor]:
    """The weighted mean, and each frame's weighted deviation from it (B, T), in float64."""
    value, weight = (tensor.detach().cpu().double() for tensor in series)
    mean = (value * weight).sum() / weight.sum()
    return mean.item(), (value - mean) * weight / weight.mean()
