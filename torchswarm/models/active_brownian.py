"""Active Brownian particles, the plainest model of motility-induced phase separation."""

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import Model, fields, register
from torchswarm.noise import Noise
from torchswarm.ops import Value, Vector

CONTACT = 2 ** (1 / 6)
"""r_c, where the WCA potential ends."""
DIFFUSION = 1 / 3
"""D and μ. This assumes the Stokes relation D_R = 3D/σ²."""


class Disks(Model):
    """What models of Brownian disks share. Each declares its own `peclet`, `epsilon` and `dt`."""

    continuous_time = True
    peclet: Value
    epsilon: Value
    diameter = 1.1
    longest_step = 1.0
    neighbors = fields.option("metric")  # no contact may be left out

    def contact_force(self, d: Separation) -> Vector:
        inverse2 = 1.0 / ops.maximum(d.squared, 0.01)  # at r = σ/10 the force is 10¹⁵ ε, and still finite
        inverse6 = inverse2 * inverse2 * inverse2
        push = 24.0 * self.epsilon * inverse6 * inverse2 * ops.maximum(2.0 * inverse6 - 1.0, 0.0)
        return d.vector * -push

    def seen(self, terms: Terms, visible: Value) -> Terms:
        return terms[0], terms[1] * visible

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        force, torque = sums
        speed = self.cruise_speed()
        kick = noise.vector() * ops.sqrt(2.0 * DIFFUSION * self.dt)
        displacement = (i.direction * speed + force * DIFFUSION) * self.dt + kick
        return Move(displacement, self.dt * torque + noise.turn(2.0 * self.dt), speed)

    def cruise_speed(self) -> Value:
        return self.peclet * DIFFUSION

    def step_scatter(self) -> float:
        return (2.0 * DIFFUSION * self.dt.item()) ** 0.5

    def link_distance(self) -> Value:
        return 1.5

    def spacing(self, particles: int) -> Value:
        return CONTACT


@register
class ActiveBrownian(Disks):
    """Self-propelled disks, or spheres in 3D, that only repel each other.

        dx_i/dt = v0 u_i + μ Σ_j F_ij + √(2D) ξ_i,      dφ_i/dt = √(2 D_R) η_i

    F is the WCA force of `epsilon` and σ. Units are σ, k_BT and 1/D_R, so that D = μ = 1/3, and `peclet` is
    σ v0/D = 3 v0/(σ D_R). At ε = 100, disks meet at about 1.107 σ. A Péclet number that is based on that diameter is
    ours over 1.107, and such a packing fraction in the plane is 1.225 times ours.
    """

    peclet = fields.quantity(100.0)
    epsilon = fields.quantity(100.0)
    dt = fields.quantity(4e-5, positive=True)

    def reach(self) -> Value:
        return CONTACT

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        return self.contact_force(d), i.no_turn
