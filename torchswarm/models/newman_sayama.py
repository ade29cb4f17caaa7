"""Newman and Sayama (2008), on sensory blind zones and milling."""

from torch import Tensor

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import Model, fields, register
from torchswarm.noise import Noise
from torchswarm.ops import Value


@register
class NewmanSayama(Model):
    """Particles with inertia in a Morse potential, each blind to a wedge behind it.

        m (v' − v)/dt = (a − b |v|²) v − ∇ Σ_{j seen} u(r_ij) + γ ξ        Eq. 6
        x' = x + dt v'                                                     Eq. 5
        u(r) = C_r exp(−r/l_r) − C_a exp(−r/l_a)                           Eq. 4

    ξ is a random unit vector. It is not scaled by √dt, so the effect of γ depends on `dt`. `blind_angle` is
    the whole opening of the wedge. All pairs interact, unless you set a `cutoff`.

    | m    | a          | b        | C_r       | C_a        | l_r             | l_a              | γ     |
    |------|------------|----------|-----------|------------|-----------------|------------------|-------|
    | mass | propulsion | friction | repulsion | attraction | repulsion_range | attraction_range | noise |
    """

    continuous_time = True
    mass = fields.quantity(1.0, positive=True)
    propulsion = fields.quantity(1.6)
    friction = fields.quantity(0.5, positive=True)
    repulsion = fields.quantity(1.0)
    attraction = fields.quantity(0.5)
    repulsion_range = fields.quantity(0.5, positive=True)
    attraction_range = fields.quantity(2.0, positive=True)
    noise = fields.quantity(0.0)
    cutoff = fields.radius(None)
    dt = fields.quantity(0.01, positive=True)

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        pull = self.attraction / self.attraction_range * ops.exp(-d.distance / self.attraction_range)
        push = self.repulsion / self.repulsion_range * ops.exp(-d.distance / self.repulsion_range)
        force = pull - push
        if self.cutoff is not None:
            force = force * self.within(d, self.cutoff)
        return (d.direction * force,)

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        (force,) = sums
        drive = i.velocity * (self.propulsion - self.friction * i.speed * i.speed)
        velocity = i.velocity + (drive + force + noise.direction() * self.noise) * (self.dt / self.mass)
        return Move(velocity * self.dt, i.direction.angle_to(velocity), velocity.norm())

    def cruise_speed(self) -> Value:
        return ops.sqrt(self.propulsion / self.friction)

    def start_speed(self, uniform: Tensor) -> Tensor:
        return uniform

    def link_distance(self) -> Value:
        return self.attraction_range

    def spacing(self, particles: int) -> Value:
        return 2 * self.attraction_range / particles**0.5  # the paper starts in a square of side 2 l_a
