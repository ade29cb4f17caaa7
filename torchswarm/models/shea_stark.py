"""Shea and Stark, "Emergent collective behavior of cohesive, aligning particles" (2025)."""

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import Model, fields, register
from torchswarm.noise import Noise
from torchswarm.ops import Value

CONTACT = 2 ** (1 / 6)
"""r_c, where the WCA potential ends."""
DIFFUSION = 1 / 3
"""D and μ. This assumes the Stokes relation D_R = 3D/σ²."""


@register
class SheaStark(Model):
    """Repulsive disks, or spheres in 3D, that align with their neighbours and turn toward them.

        dx_i/dt = v0 u_i + μ Σ_j F_ij + √(2D) ξ_i                                  Eq. 1, WCA forces
        dφ_i/dt = T0 Σ_j [Θ(R − r) u_i × u_j + c Θ(R_c − r) u_i × e_ij] + √2 η_i   Eqs. 2 and 6

    Units are σ, k_BT and τ_R, and v0 = Pe·D. e_ij points from i to j. Steps are Euler–Maruyama. Packed
    clusters need dt ≤ 5·10⁻⁵, and strong torques need T0 · neighbours · dt well below 1. With `torque=0` these
    are plain active Brownian particles.

    | T0     | c              | R      | R_c                      | Pe     | ε       |
    |--------|----------------|--------|--------------------------|--------|---------|
    | torque | cohesion_ratio | radius | cohesion_radius, else R  | peclet | epsilon |
    """

    diameter = 1.1
    longest_step = 1.0
    torque = fields.quantity(10.0)
    cohesion_ratio = fields.quantity(0.5)
    radius = fields.radius(3 * CONTACT)
    cohesion_radius = fields.radius(None)
    peclet = fields.quantity(80.0)
    epsilon = fields.quantity(100.0)
    dt = fields.quantity(2e-5, positive=True)
    neighbors = fields.option("metric")  # no contact may be left out

    def reach(self) -> Value:
        if not self.uses("torque"):
            return CONTACT
        farthest = self.radius if self.cohesion_radius is None else ops.maximum(self.radius, self.cohesion_radius)
        return ops.maximum(self.outer(farthest), CONTACT)

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        inverse2 = 1.0 / ops.maximum(d.squared, 0.01)  # at r = σ/10 the force is 10¹⁵ ε, and still finite
        inverse6 = inverse2 * inverse2 * inverse2
        push = 24.0 * self.epsilon * inverse6 * inverse2 * ops.maximum(2.0 * inverse6 - 1.0, 0.0)
        force = d.vector * -push
        if not self.uses("torque"):
            return force, i.no_turn
        aligns = self.within(d, self.radius)
        coheres = aligns if self.cohesion_radius is None else self.within(d, self.cohesion_radius)
        toward = j.direction * aligns + d.direction * (self.cohesion_ratio * coheres)
        return force, self.torque * i.direction.cross(toward)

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

    def link_distance(self) -> Value:
        return 1.5

    def spacing(self, particles: int) -> Value:
        return CONTACT
