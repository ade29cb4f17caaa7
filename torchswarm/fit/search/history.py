"""Where a fit stands: first it approaches the targets, then it averages steps that are within the noise."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchswarm.fit.search.gauss_newton import LONGEST_STEP, Linear, full_step, whitening
from torchswarm.observables.averages import Covariance

AVERAGED = 5
"""The result is the mean of this many settled iterations."""
FIRST_WIDTH = 0.15
WIDTHS = (0.04, 0.25)
"""The range of a central difference's half-width, in the parameter's coordinate. A signed one may go twice as wide."""


@dataclass
class Search:
    """Plain values, so that a checkpoint holds them all. `points` and `means` record each iteration.

    The present attempt `began` with that point. `accepted` holds its last good point, with its means and whitening.
    A step that does harm shortens the `longest` one that follows.
    It has `stalled` if its steps go on and no longer gain, as in a flat valley or on a peak that is too low.
    """

    widths: Tensor
    iteration: int = 0
    finishing: bool = False
    slopes: Tensor | None = None
    jacobians: list[Tensor] = field(default_factory=list)
    weights: list[tuple[Tensor, float]] = field(default_factory=list)
    estimates: list[Tensor] = field(default_factory=list)
    points: list[Tensor] = field(default_factory=list)
    means: list[Tensor] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    began: int = 0
    blow_ups: int = 0
    stalled: bool = False
    longest: float = LONGEST_STEP
    accepted: tuple[Tensor, Tensor, Tensor] | None = None

    @property
    def settled(self) -> bool:
        return len(self.estimates) >= AVERAGED or self.stalled

    def begin_again(self) -> None:
        """Forget what was learned of the place that the fit now leaves."""
        self.finishing, self.slopes, self.accepted, self.began = False, None, None, len(self.points)
        self.jacobians, self.weights, self.estimates, self.blow_ups = [], [], [], 0
        self.widths, self.longest = torch.full_like(self.widths, FIRST_WIDTH), LONGEST_STEP

    def worsened(self, point: Tensor, means: Tensor, target: Tensor) -> bool:
        """Whether a fresh run shows that the step from the `accepted` point did harm, beyond three errors."""
        if self.accepted is None or (point - self.accepted[0]).abs().max() < WIDTHS[0] / 4:
            return False
        _, earlier, white = self.accepted
        before, after = ((white @ (one - target)).square().sum() for one in (earlier, means))
        return bool(after - before > 3 * (8 * before + 4 * len(target)).sqrt())

    def blend(self, jacobian: Tensor) -> Tensor:
        """Half this estimate and half the earlier ones. Noise in a Jacobian shortens the steps along a valley."""
        self.slopes = jacobian if self.slopes is None else self.slopes.lerp(jacobian, 0.5)
        return self.slopes

    def add(self, jacobian: Tensor, weighting: Covariance) -> None:
        """Keep the central differences and the weights since the steps became small."""
        self.jacobians = [*self.jacobians, jacobian][-len(self.estimates) - 1 :]
        self.weights = [*self.weights, (weighting.matrix, weighting.samples)][-len(self.estimates) - 1 :]

    def linear(self, residual: Tensor, target: Tensor, signed: Tensor) -> Linear:
        """The problem with the mean of the Jacobians that are kept. Sets the next widths by it."""
        white = self.whitening(target)
        jacobian = white @ torch.stack(self.jacobians).mean(0)
        clear = 10 / jacobian.norm(dim=0)  # of the noise, and no wider
        self.widths = clear.clamp(min=WIDTHS[0]).minimum(WIDTHS[1] * (1 + signed.double()))
        return Linear(white @ residual, jacobian)

    def whitening(self, target: Tensor) -> Tensor:
        return whitening(Covariance.pooled([Covariance(*one) for one in self.weights]).shrunk(), target)

    def within_noise(self, linear: Linear, step: Tensor, chance: float) -> bool:
        """Whether a step gains no more than noise would, given the variance of the whitened residual by `chance`.

        A misfit that no step removes adds to that, through the noise in the Jacobian.
        """
        left = (linear.residual + linear.jacobian @ step).square().sum().item()
        lasting = linear.residual - linear.jacobian @ (linear.jacobian.pinverse() @ linear.residual)
        noise = max(chance, 0.5 * lasting.square().sum().item() / max(1, len(linear.residual) - len(step)))
        allowed = (2 + len(step)) * noise * (2 if self.estimates else 1)
        return bool(linear.residual.square().sum() - left <= allowed or step.abs().max() <= 0.002)

    def answer(self, target: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """One step from the mean of the settled iterations, with the slopes and the weights of them all."""
        count, white = len(self.estimates), self.whitening(target)
        point, means = (torch.stack(history[-count:]).mean(0) for history in (self.points, self.means))
        linear = Linear(white @ (means - target), white @ torch.stack(self.jacobians).mean(0))
        return point + full_step(linear, low - point, high - point, self.longest)

    def best(self, target: Tensor, white: Tensor) -> Tensor:
        """The point of this attempt that came closest, with the same weights for all."""
        misfits = ((torch.stack(self.means[self.began :]) - target) @ white.T).square().sum(1)
        return self.points[self.began + int(misfits.argmin())]
