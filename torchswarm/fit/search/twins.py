"""How a model's forecasts pull on its parameters, free of the bias of an uncertain start.

A forecast starts from headings that are guessed from blurred positions, so even the true parameters are pulled away
from where they are. Each window therefore has a *twin*: a run of the model from that window, filmed by the same camera,
and forecast in the same way. Where the model is right, both pull alike, and their difference is zero.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.targets.windows import Batch, Glimpse, Windows
from torchswarm.models import Model

SOFTNESS = 0.5
"""The distance between a forecast and its outcome is rounded off below this share of a step."""
JITTER_SHIFT = 0.1


class Pulls(NamedTuple):
    """Of W windows: the `gradient` (W, P) of the distances less that of the twins, and how many were `scored` (W,).

    `curvature` (P, P) is the Gauss–Newton matrix of the distances. `response` (P,) is what takes the place of its
    diagonal when the parameters change in the twins, and not in the forecasts. Both are sums over so many `probed`.
    """

    gradient: Tensor
    scored: Tensor
    block: Tensor
    distance: Tensor
    curvature: Tensor
    response: Tensor
    probed: Tensor


class Twins:
    """Forecasts run with this `smoothing` if a range is free. The twins always follow the exact model."""

    def __init__(self, windows: Windows, free: FreeParameters, smoothing: float) -> None:
        self.windows, self.free, self.smoothing = windows, free, smoothing
        self.softness = SOFTNESS * windows.typical_step

    @torch.enable_grad()
    def pulls(self, point: Tensor, batch: Batch, seed: int, probing: bool = True) -> Pulls:
        """Each window has its own copy of the point, and so its own gradient.

        Without `probing`, which is half of the work, the curvature and the response are zero.
        """
        forecasting = point.detach().repeat(len(batch.who), 1).requires_grad_()
        generating = forecasting.detach().clone().requires_grad_(probing)
        model, windows = self._model(forecasting, batch, smooth=True), self.windows
        distance = self._distance(self._miss(model, batch.seen, seed), batch)
        (of_recording,) = torch.autograd.grad(distance, forecasting, retain_graph=True)

        twin = windows.filmed(self._twin_paths(generating, batch, seed + 1), windows.footage.camera, seed)
        miss = self._miss(model, twin, seed)  # with the same noise, which then largely cancels
        (of_twin,) = torch.autograd.grad(self._distance(miss, batch), forecasting, retain_graph=True)
        ahead = behind = torch.zeros_like(of_twin)
        if probing:
            probe = self._probe(miss.detach(), seed + 2) * batch.scored[..., None, None]
            ahead, behind = torch.autograd.grad(miss, (forecasting, generating), probe)
        counts, distance = batch.scored.sum(1).cpu().double(), distance.detach().cpu().double()
        probed = ahead.T @ ahead, -(ahead * behind).sum(0), counts.sum() * probing
        return Pulls(of_recording - of_twin, counts, batch.block, distance, *probed)

    @torch.enable_grad()
    def pull_of_jitter(self, point: Tensor, batch: Batch, seed: int) -> Tensor:
        """(P,): how the total gradient would change if the camera's jitter were one standard error larger."""
        camera, point = self.windows.footage.camera, point.detach().clone().requires_grad_()
        with torch.no_grad():
            paths = self.windows.twin_paths(self._model(point, batch, smooth=False), batch.seen, seed + 1)
        distances = []
        for jitter in (camera.jitter, camera.jitter * (1 + JITTER_SHIFT)):
            twin = self.windows.filmed(paths, dataclasses.replace(camera, jitter=jitter), seed)
            distances.append(self._distance(self._miss(self._model(point, batch, smooth=True), twin, seed), batch))
        (change,) = torch.autograd.grad(distances[0] - distances[1], point)
        return change * camera.stderr / (JITTER_SHIFT * camera.jitter)

    def _model(self, points: Tensor, batch: Batch, smooth: bool) -> Model:
        model = self.windows.footage.cast(self.free.model_at(points), batch.who)
        return self.free.smoothed(model, self.smoothing) if smooth else model

    def _twin_paths(self, points: Tensor, batch: Batch, seed: int) -> Tensor:
        """Those of the exact model, with the slopes of the smoothed one."""
        paths = self.windows.twin_paths(self._model(points, batch, smooth=True), batch.seen, seed)
        if not self.free.sharp:
            return paths
        exact = self.windows.twin_paths(self._model(points.detach(), batch, smooth=False), batch.seen, seed)
        return exact + (paths - paths.detach())

    def _miss(self, model: Model, seen: Glimpse, seed: int) -> Tensor:
        windows = self.windows
        return windows.parted(windows.forecast(model, seen, seed)) - windows.parted(seen.onward)

    def _lengths(self, miss: Tensor) -> Tensor:
        return (miss.square().sum(-1) + self.softness**2).sqrt()

    def _distance(self, miss: Tensor, batch: Batch) -> Tensor:
        return (self._lengths(miss).sum(-1) * batch.scored).sum()

    def _probe(self, miss: Tensor, seed: int) -> Tensor:
        """Random vectors whose covariance is the second derivative of the length of each miss."""
        generator, length = torch.Generator().manual_seed(seed), self._lengths(miss)[..., None]
        normal = torch.randn(miss.shape, generator=generator, dtype=miss.dtype).to(miss.device)
        along = (miss * normal).sum(-1, keepdim=True) / (length * (length + self.softness))
        return (normal - miss * along) / length.sqrt()
