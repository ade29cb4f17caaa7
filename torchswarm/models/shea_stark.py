"""Shea and Stark, "Emergent collective behavior of cohesive, aligning particles" (2025)."""

from torchswarm import ops
from torchswarm.law import Particle, Separation, Terms
from torchswarm.models.active_brownian import CONTACT, DIFFUSION, Disks
from torchswarm.models.base import fields, register
from torchswarm.ops import Value

__all__ = ["CONTACT", "DIFFUSION", "SheaStark"]


@register
class SheaStark(Disks):
    """Repulsive disks, or spheres in 3D, that align with their neighbours and turn toward them.

        dx_i/dt = v0 u_i + μ Σ_j F_ij + √(2D) ξ_i                                  Eq. 1, WCA forces
        dφ_i/dt = T0 Σ_j [Θ(R − r) u_i × u_j + c Θ(R_c − r) u_i × e_ij] + √2 η_i   Eqs. 2 and 6

    Units are σ, k_BT and τ_R, and v0 = Pe·D. e_ij points from i to j. Steps are Euler–Maruyama. Packed
    clusters need dt ≤ 5·10⁻⁵, and strong torques need T0 · neighbours · dt well below 1. With `torque=0` these
    are the particles of `ActiveBrownian`.

    | T0     | c              | R      | R_c                      | Pe     | ε       |
    |--------|----------------|--------|--------------------------|--------|---------|
    | torque | cohesion_ratio | radius | cohesion_radius, else R  | peclet | epsilon |
    """

    torque = fields.quantity(10.0)
    cohesion_ratio = fields.quantity(0.5)
    radius = fields.radius(3 * CONTACT)
    cohesion_radius = fields.radius(None)
    peclet = fields.quantity(80.0)
    epsilon = fields.quantity(100.0)
    dt = fields.quantity(2e-5, positive=True)

    def reach(self) -> Value:
        if not self.uses("torque"):
            return CONTACT
        farthest = self.radius if self.cohesion_radius is None else ops.maximum(self.radius, self.cohesion_radius)
        return ops.maximum(self.outer(farthest), CONTACT)

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        force = self.contact_force(d)
        if not self.uses("torque"):
            return force, i.no_turn
        aligns = self.within(d, self.radius)
        coheres = aligns if self.cohesion_radius is None else self.within(d, self.cohesion_radius)
        toward = j.direction * aligns + d.direction * (self.cohesion_ratio * coheres)
        return force, self.torque * i.direction.cross(toward)
