"""Correlations in time, at every lag up to `lags` frames and over every origin, by FFT. Gaps are left out exactly."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchswarm.devices import on_host
from torchswarm.errors import require_count
from torchswarm.observables.curves import Curve
from torchswarm.trajectory import Trajectory

CHUNK = 2**20
"""Particles are transformed in groups of about this many particle-frames, to bound the memory."""


@on_host
def msd_curve(run: Trajectory, lags: int | None = None) -> Curve:
    """⟨|x(t + τ) − x(t)|²⟩ against τ (Shea and Stark 2025, Eq. 9). By default, up to half the run."""
    return _squared_steps(run, run.unwrapped(), run.track, lags)


@on_host
def center_msd(run: Trajectory, lags: int | None = None) -> Curve:
    """The mean squared displacement of the centre of mass."""
    return _squared_steps(run, center_path(run)[:, :, None], None, lags)


@on_host
def internal_msd(run: Trajectory, lags: int | None = None) -> Curve:
    """The mean squared displacement of the particles about the moving centre of mass."""
    return _squared_steps(run, run.unwrapped() - center_path(run)[:, :, None], run.track, lags)


@on_host
def heading_correlation(run: Trajectory, lags: int | None = None) -> Curve:
    """⟨u(t + τ) · u(t)⟩ against τ (Shea and Stark 2025, Eq. 10)."""
    lags, sums = _lags(run, lags), []
    for u, known in _chunks(run.direction, run.track):
        sums.append(torch.stack([_correlate(u, u, lags), _correlate(known, known, lags)]))
    return _curve(run, sums, lags + run.frames - run.direction.shape[1])


def center_path(run: Trajectory) -> Tensor:
    """(B, T, D): the way that the centre of mass has come since the first frame.

    It sums the mean step of the particles that are seen at both ends, so one that goes missing causes no jump.
    """
    path = run.unwrapped()
    steps = (run.later(path, 1) - path[:, :-1]).nanmean(2).nan_to_num()
    way = steps.cpu().cumsum(1).to(steps.device)  # on CUDA, the order of that sum changes from call to call
    return torch.cat([steps.new_zeros(run.replicas, min(1, run.frames), run.dimensions), way], 1)


def _squared_steps(run: Trajectory, path: Tensor, track: Tensor | None, lags: int | None) -> Curve:
    lags, sums = _lags(run, lags), []
    for x, known in _chunks(path - path.nanmean(1, keepdim=True), track):  # small numbers, since large ones must cancel
        square = x.square().sum(-1, keepdim=True)
        total = _correlate(square, known, lags) + _correlate(known, square, lags) - 2 * _correlate(x, x, lags)
        sums.append(torch.stack([total.clamp(min=0) * (torch.arange(lags + 1) > 0), _correlate(known, known, lags)]))
    return _curve(run, sums, lags)


def _lags(run: Trajectory, lags: int | None) -> int:
    require_count("lags", lags := max(1, run.frames // 2) if lags is None else lags)
    return lags


def _chunks(vectors: Tensor, track: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
    """Groups of particles' vectors (B, T, n, D), with zeros where they are missing, and where they are not."""
    vectors = vectors.detach().cpu()
    for group in (
        [vectors] if track is None or not vectors.numel() else _by_track(vectors, track[:, : vectors.shape[1]].cpu())
    ):
        for part in group.split(max(1, CHUNK // max(1, group.shape[0] * group.shape[1])), 2):
            yield part.nan_to_num(), ~part.isnan().any(-1, keepdim=True)


def _by_track(vectors: Tensor, track: Tensor) -> Iterator[Tensor]:
    """Each track in a column of its own that begins with it, in groups of about the same length."""
    replicas, frames, columns = track.shape
    begins = (track.diff(dim=1, prepend=track[:, :1] - 1) != 0).transpose(1, 2).flatten().nonzero()[:, 0]
    lengths, flat = begins.diff(append=torch.tensor([track.numel()])), vectors.transpose(1, 2).flatten(0, 2)
    sizes = 2 ** lengths.double().log2().ceil().long()
    for size in sizes.unique().tolist():
        first, length, since = begins[sizes == size], lengths[sizes == size], torch.arange(size)[:, None]
        inside = (since < length) & (first // (frames * columns) == torch.arange(replicas)[:, None, None])
        yield torch.where(inside[..., None], flat[(first + since).clamp(max=len(flat) - 1)], torch.nan)


def _correlate(a: Tensor, b: Tensor, lags: int) -> Tensor:
    """(B, lags + 1): the sum of a(t) · b(t + lag) over time and particles."""
    from scipy.fft import next_fast_len

    if not a.numel():
        return torch.zeros(len(a), lags + 1, dtype=torch.float64)
    reached = min(lags + 1, a.shape[1])
    length = next_fast_len(a.shape[1] + reached, real=True)
    first = torch.fft.rfft(a.double().movedim(1, -1), length)
    second = first if b is a else torch.fft.rfft(b.double().movedim(1, -1), length)
    sums = torch.fft.irfft((first.conj() * second).sum((1, 2)), length)[:, :reached]
    return torch.nn.functional.pad(sums, (0, lags + 1 - reached))


def _curve(run: Trajectory, parts: list[Tensor], reach: int) -> Curve:
    sums = torch.stack(parts).sum(0)
    samples = sums[1].round()
    return Curve(
        run.interval * torch.arange(sums.shape[-1], dtype=torch.float64), sums[0] * (samples > 0), samples, reach
    )
