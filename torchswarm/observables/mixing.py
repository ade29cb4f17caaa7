"""Do neighbours stay neighbours, and leaders stay in front?"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchswarm.devices import on_host, sum_by
from torchswarm.errors import InputError, choose, require_count
from torchswarm.neighbors.graph import radius_graph, voronoi_graph
from torchswarm.observables.base import Series, observable, particle_mean
from torchswarm.observables.clusters import link_distances
from torchswarm.observables.curves import Curve
from torchswarm.observables.regions import leaders, sectors
from torchswarm.ops import Vector
from torchswarm.trajectory import Trajectory

Lags = Sequence[int] | None


@observable(differentiable=False, spans_run=True, planar=True)
def relative_diffusion(run: Trajectory, lag: int | None = None, distance: float | None = None) -> Series:
    """Δ = ⟨1 − r²(t) / r²(t + lag frames)⟩ of neighbours at t: near 1 in a liquid, just below 0 in a solid.

    Grégoire, Chaté and Tu 2003, Eq. 6. Neighbours are Voronoi's, within the distance that links clusters.
    The default lag spans the whole run.
    """
    each = particle_diffusion(run, max(1, run.frames - 1) if lag is None else lag, distance)
    return particle_mean(each, ~each.isnan())


def particle_diffusion(run: Trajectory, lag: int, distance: float | None = None) -> Tensor:
    """(B, T − lag, N): each particle's own Δ, or NaN if it has no neighbour."""
    require_count("lag", lag)
    shape = (run.replicas, max(0, run.frames - lag), run.particles)
    total, count = run.position.new_zeros(2, run.replicas, shape[1] * shape[2])
    for b, _, pairs in _neighbors(run, shape[1], distance, voronoi_graph):
        first, second = (_squared_gaps(run, b, pairs, ahead) for ahead in (0, lag))
        known = second > 0
        total[b] = sum_by(pairs[0, known], 1 - (first / second)[known], total.shape[1])
        count[b] = sum_by(pairs[0, known], torch.ones_like(first[known]), total.shape[1])
    return (total / count).view(shape)


def neighbor_separation(
    run: Trajectory, lags: Lags = None, sector: str | None = None, distance: float | None = None
) -> Curve:
    """The mean squared distance between Voronoi neighbours, `lags` frames later.

    Grégoire, Chaté and Tu 2003, Figs. 3 and 5. With a `sector`, one of each pair began there. See `sectors`.
    """
    inside = run.present if sector is None else choose("sector", sector, sectors(run))
    return _follow_pairs(run, lags, distance, voronoi_graph, inside, lambda squared, _: squared)


def neighbor_turnover(run: Trajectory, lags: Lags = None, distance: float | None = None) -> Curve:
    """The share of the pairs within `distance` that are farther apart `lags` frames later."""
    return _follow_pairs(run, lags, distance, radius_graph, run.present, lambda squared, radius: squared > radius**2)


@on_host
def leader_turnover(run: Trajectory, lags: Lags = None, share: float = 0.05, distance: float | None = None) -> Curve:
    """The share of the `leaders` that are not among them `lags` frames later."""
    front, lags = leaders(run, share, distance).cpu(), _checked(run, lags)
    position, sums = run.position[:, : front.shape[1]], torch.zeros(2, run.replicas, len(lags), dtype=torch.float64)
    for k, lag in enumerate(lags):
        followed = front[:, : max(0, front.shape[1] - lag)] & ~run.later(position, lag)[..., 0].isnan().cpu()
        sums[0, :, k], sums[1, :, k] = (followed & ~front[:, lag:]).sum((1, 2)), followed.sum((1, 2))
    return _curve(run, lags, sums, run.frames - front.shape[1])


def log_lags(longest: int, per_decade: int = 8) -> list[int]:
    """Whole numbers from 1 to `longest`, evenly spread on a logarithmic axis."""
    require_count("the longest lag", longest)
    return np.unique(np.geomspace(1, longest, 2 + int(per_decade * np.log10(longest))).round()).astype(int).tolist()


@on_host
def _follow_pairs(
    run: Trajectory,
    lags: Lags,
    distance: float | None,
    search: Callable[..., Tensor],
    chosen: Tensor,
    term: Callable[[Tensor, float], Tensor],
) -> Curve:
    lags, origins = _checked(run, lags), chosen.shape[1]
    sums = torch.zeros(2, run.replicas, len(lags), dtype=torch.float64)
    for b, radius, pairs in _neighbors(run, origins, distance, search):
        pairs = pairs[:, chosen[b].flatten()[pairs[0]]]
        for k, lag in enumerate(lags):
            within = int(torch.searchsorted(pairs[0], (run.frames - lag) * run.particles))
            squared = _squared_gaps(run, b, pairs[:, :within], lag)
            squared = squared[~squared.isnan()]
            sums[0, b, k], sums[1, b, k] = term(squared, radius).cpu().double().sum(), len(squared)
    return _curve(run, lags, sums, run.frames - origins)


def _neighbors(
    run: Trajectory, frames: int, distance: float | None, search: Callable[..., Tensor]
) -> Iterator[tuple[int, float, Tensor]]:
    """Each replica, its radius, and the pairs of its first `frames` frames as indices into T·N."""
    for b, radius in enumerate(link_distances(run, distance)):
        radius = min(radius, min(run.space.period) / 2)
        yield b, radius, search(run.position[b, :frames].detach(), radius, run.space)


def _squared_gaps(run: Trajectory, replica: int, pairs: Tensor, lag: int) -> Tensor:
    points = run.later(run.position.detach(), lag)[replica].flatten(0, 1)
    gap = Vector.of(run.space.separation(points.index_select(0, pairs[0]), points.index_select(0, pairs[1])))
    return gap.dot(gap)


def _checked(run: Trajectory, lags: Lags) -> list[int]:
    lags = [0, *log_lags(max(1, run.frames // 2))] if lags is None else lags
    if not isinstance(lags, Sequence | np.ndarray) or not len(lags):
        raise InputError(f"lags is a list of frame counts, such as [1, 10, 100] or log_lags(100), not {lags!r}.")
    for lag in lags:
        require_count("a lag", lag, least=0)
    return list(lags)


def _curve(run: Trajectory, lags: list[int], sums: Tensor, beyond: int) -> Curve:
    return Curve(run.interval * torch.tensor(lags, dtype=torch.float64), sums[0], sums[1], max(lags) + beyond)
