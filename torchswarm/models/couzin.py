"""The three zones of Couzin, Krause, James, Ruxton and Franks, J. Theor. Biol. 218, 1 (2002)."""

import math

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import Model, Scales, fields, register
from torchswarm.noise import Noise
from torchswarm.ops import Value


@register
class Couzin(Model):
    """Avoid whoever is too close. Otherwise align with those nearby, and approach those farther off.

        d_i = −Σ_{r ≤ r_r} e_ij                              if anyone is within r_r
              u_i + Σ_{r ≤ r_o} u_j + Σ_{r_o < r ≤ r_a} e_ij   else; u_i counts only if some u_j does

    e_ij points from i to j. The particle turns toward d_i plus a Gaussian angle σ, by at most θ·dt, and then moves.
    With no neighbour, d_i is its heading. The blind wedge hides nobody within r_r. Lengths are in units of r_r.
    In 3D the wedge is a cone, and σ is the standard deviation about each of two axes.

    | r_r              | r_o                | r_a               | θ            | σ     | s     |
    |------------------|--------------------|-------------------|--------------|-------|-------|
    | repulsion_radius | orientation_radius | attraction_radius | turning_rate | noise | speed |
    """

    repulsion_radius = fields.radius(1.0)
    orientation_radius = fields.radius(6.0)
    attraction_radius = fields.radius(15.0)
    blind_angle = fields.blind_angle(math.pi / 2)
    turning_rate = fields.quantity(math.radians(40))
    noise = fields.quantity(0.05)
    speed = fields.quantity(3.0)
    dt = fields.quantity(0.1, positive=True)

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        crowds, orients = self.within(d, self.repulsion_radius), self.within(d, self.orientation_radius)
        attracts = self.within(d, self.attraction_radius) * (1.0 - orients)
        return j.direction * orients + d.direction * attracts, orients, -d.direction * crowds, crowds

    def seen(self, terms: Terms, visible: Value) -> Terms:
        return *super().seen(terms[:2], visible), *terms[2:]

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        social, orienting, escape, crowding = sums
        social, crowded = social + i.direction * ops.minimum(orienting, 1.0), ops.minimum(crowding, 1.0)
        wanted = i.direction.angle_to(social.unit() * (1.0 - crowded) + escape.unit() * crowded)
        turn = ops.limited(i.missed(wanted, self.noise * noise.torque()), self.turning_rate * self.dt)
        return Move(i.turned(turn) * (self.speed * self.dt), turn, self.speed)

    def link_distance(self) -> Value:
        return self.attraction_radius

    def spacing(self, particles: int) -> Value:
        return 1.5 * self.repulsion_radius

    @classmethod
    def guess(cls, seen: Scales) -> dict[str, float]:
        spacings = {"repulsion_radius": 0.7, "orientation_radius": 3, "attraction_radius": 10}
        radii = {name: min(count * seen.spacing, seen.longest_radius) for name, count in spacings.items()}
        return {"speed": seen.speed, "turning_rate": seen.speed / seen.spacing / 4, "dt": seen.dt} | radii
