"""Cucker and Smale, "Emergent behavior in flocks", IEEE Trans. Autom. Control 52, 852 (2007)."""

from torch import Tensor

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import Model, fields, register
from torchswarm.noise import Noise
from torchswarm.ops import Value


@register
class CuckerSmale(Model):
    """Velocities relax toward each other, the more weakly the farther apart the particles are.

        dv_i/dt = K/N_i Σ_j (v_j − v_i) / (1 + r_ij²/ℓ²)^β + √(2D) ξ        by Euler steps

    N_i counts i and its neighbours: all particles, unless there is a `radius` or a rule for neighbours. Without
    noise, any start ends as one flock if β ≤ ½. `speed` is only the greatest speed in a start.

    | K        | β     | ℓ      | D     |
    |----------|-------|--------|-------|
    | coupling | decay | length | noise |
    """

    continuous_time = True
    coupling = fields.quantity(1.0)
    decay = fields.quantity(0.4)
    length = fields.quantity(1.0, positive=True)
    noise = fields.quantity(0.0)
    speed = fields.quantity(1.0)
    radius = fields.radius(None)
    dt = fields.quantity(0.05, positive=True)

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        near = self.within(d, self.radius)
        weight = self.coupling * ops.exp(-self.decay * ops.log(1.0 + d.squared / (self.length * self.length)))
        return (j.velocity - i.velocity) * (weight * near), near

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        pull, others = sums
        kick = noise.vector() * ops.sqrt(2.0 * self.noise * self.dt)
        velocity = i.velocity + pull * (self.dt / (others + 1.0)) + kick
        return Move(velocity * self.dt, i.direction.angle_to(velocity), velocity.norm())

    def start_speed(self, uniform: Tensor) -> Tensor:
        return uniform

    def link_distance(self) -> Value:
        return 2 * self.length
