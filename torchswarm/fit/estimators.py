"""Ways to get the Jacobian (K, P) of the statistics with respect to the logarithms of the parameters."""

from __future__ import annotations

import torch
from torch import Tensor

from torchswarm.fit.ensemble import Ensemble, Sample
from torchswarm.observables import Series
from torchswarm.simulation import simulate


def truncated_autograd(ensemble: Ensemble, point: Tensor, window: int, smoothing: float) -> Tensor:
    """Backpropagate through `window` frames of the smoothed model, from where the replicas are.

    Swarms are chaotic, so a long window gives noise. A short one gives too small a slope, but of the right sign.
    The row of a statistic that has no gradient is zero.
    """
    condition, state = ensemble.condition, ensemble.state
    assert state is not None
    points = point.detach().expand(state.replicas, -1).clone().requires_grad_()
    with torch.enable_grad():
        model = ensemble.free.model_at(points).replace(smoothing=smoothing)
        run = simulate(model, condition.space, state, window * ensemble.every, ensemble.every)
        rows = []
        for series in condition.measure(condition.observe(state, run)):
            late = Series(*(tensor[:, tensor.shape[1] // 2 :] for tensor in series)).mean().sum()
            if not late.requires_grad:
                rows.append(torch.zeros_like(points))
            else:
                rows.append(torch.autograd.grad(late, points, retain_graph=True, materialize_grads=True)[0])
    # Each replica has its own copy of the point. One that met a chaotic burst would swamp a plain mean.
    ordered, cut = torch.stack(rows, 1).sort(0).values, state.replicas // 4
    return ordered[cut : state.replicas - cut].mean(0)


def finite_differences(ensemble: Ensemble, point: Tensor, widths: Tensor, fresh: bool = False) -> tuple[Sample, Tensor]:
    """Central differences of full runs of the exact model, with common noise. Also returns the run at `point`."""
    free, shifts = ensemble.free, widths.diag()
    above, below = torch.minimum(point + shifts, free.high), torch.maximum(point - shifts, free.low)
    sample = ensemble.sample(torch.cat([point[None], above, below]), fresh=fresh)
    higher, lower = sample.means[1:].chunk(2)
    return sample, (higher - lower).T / (above - below).diagonal()
