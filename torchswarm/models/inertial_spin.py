"""The inertial spin model of Cavagna et al., "Flocking and turning", J. Stat. Phys. 158, 601 (2015)."""

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import Model, Scales, fields, register
from torchswarm.noise import Noise
from torchswarm.ops import Value


@register
class InertialSpin(Model):
    """Neighbours act on a particle's spin, and the spin turns its heading. So a turn crosses a flock as a wave.

        du_i/dt = s_i × u_i / χ
        ds_i/dt = J Σ_j u_i × u_j − η s_i / χ + √(2ηT) u_i × ξ
        x_i ← x_i + v0 dt u_i        along the new heading

    The spin is updated first, and the new spin turns the heading, which keeps the waves stable. The sum is over the
    six nearest neighbours, unless you choose another rule. With little friction, waves travel at a speed in
    proportion to √(J/χ). With much friction, turns spread by diffusion, as in Vicsek's model.

    | J        | χ       | η        | T     | v0    |
    |----------|---------|----------|-------|-------|
    | coupling | inertia | friction | noise | speed |
    """

    continuous_time = True
    coupling = fields.quantity(0.8)
    inertia = fields.quantity(1.25, positive=True)
    friction = fields.quantity(0.3)
    noise = fields.quantity(0.01)
    speed = fields.quantity(0.1)
    radius = fields.radius(2.0, optional=True)
    dt = fields.quantity(0.05, positive=True)
    neighbors = fields.option("nearest", "metric", "voronoi")
    neighbor_count = fields.count(6)
    spin = fields.variable(kind="turn")

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        return (i.direction.cross(j.direction) * (self.coupling * self.within(d, self.radius)),)

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        (torque,) = sums
        kick = noise.torque() * ops.sqrt(2.0 * self.friction * self.noise * self.dt)
        spin = i.spin + (torque - i.spin * (self.friction / self.inertia)) * self.dt + kick
        turn = spin * (self.dt / self.inertia)
        return Move(i.turned(turn) * (self.speed * self.dt), turn, self.speed, spin=spin)

    def spacing(self, particles: int) -> Value:
        return 1.0

    def link_distance(self) -> Value:
        return 3.0 if self.radius is None else self.radius

    @classmethod
    def guess(cls, seen: Scales) -> dict[str, float]:
        rate = min(seen.speed / (3 * seen.spacing), 0.2 / seen.dt)  # of a response, which a step must resolve
        motion = {"speed": seen.speed, "dt": seen.dt, "noise": seen.rotational_diffusion * rate}
        return motion | {"inertia": 1.0, "friction": rate, "coupling": rate**2 / 6}
