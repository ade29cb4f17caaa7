"""Morin, Caussin, Eloy and Bartolo, "Collective motion with anticipation" (2015)."""

import math

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import Model, fields, register
from torchswarm.noise import Noise


@register
class Morin(Model):
    """Particles align with where their neighbours are about to point.

        dx_i/dt = v0 u_i                                          Eq. 1
        dθ_i/dt = ⟨sin(θ_j + α σ_j − θ_i)⟩_j / τ + √(2η) ξ        Eq. 2, by forward Euler steps

    The mean is over the neighbours within R, without i. The spin σ_j is the sign of j's last turn, noise
    included. That makes `dt` part of the model: mean field puts the onset of spinning at η = sin²α·dt/π.

    | α            | η     | v0    | R      | τ               |
    |--------------|-------|-------|--------|-----------------|
    | anticipation | noise | speed | radius | relaxation_time |
    """

    continuous_time = True
    planar = "its spin is the sign of a turn"
    anticipation = fields.quantity(0.0, high=math.pi)
    noise = fields.quantity(0.01)
    speed = fields.quantity(0.5)
    radius = fields.radius(1.0, optional=True)
    relaxation_time = fields.quantity(1.0, positive=True)
    dt = fields.quantity(0.01, positive=True)

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        near = self.within(d, self.radius)
        torque = i.direction.cross(j.direction)
        if self.uses("anticipation"):
            usual_turn = self.dt / self.relaxation_time + ops.sqrt(2.0 * self.noise * self.dt)
            spin = self.step(j.turn, usual_turn) - self.step(-j.turn, usual_turn)
            # Eq. 3. For σ = −1, 0 or 1: cos ασ = 1 − σ²(1 − cos α), and sin ασ = σ sin α.
            sin, cos = ops.sincos(self.anticipation)
            torque = (1.0 - spin * spin * (1.0 - cos)) * torque + spin * sin * i.direction.dot(j.direction)
        return torque * near, near

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        rate = ops.mean(*sums) / self.relaxation_time
        turn = rate * self.dt + ops.sqrt(2.0 * self.noise * self.dt) * noise.normal()
        return Move(i.direction * (self.speed * self.dt), turn, self.speed)
