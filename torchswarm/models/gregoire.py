"""Grégoire, Chaté and Tu, "Moving and staying together without a leader", Physica D 181, 157 (2003)."""

from torchswarm import ops
from torchswarm.errors import InputError
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import aligned, fields, register
from torchswarm.models.vicsek import Vicsek
from torchswarm.noise import Noise
from torchswarm.ops import Value


@register
class Gregoire(Vicsek):
    """Vicsek's model with a body force that holds the flock together.

        θ_i ← arg(α Σ_j u_j + β Σ_j f(r_ij) e_ij + N_i η e)      Eq. 5; `noise_kind="angular"` gives Eq. 3

        f(r) = −∞                          r < r_c               Eq. 4
               (r − r_e) / 4(r_a − r_e)    r_c < r < r_a
               1                           r_a < r < r0

    e_ij points from i to j. Neighbours lie within r0 and share an edge in the Voronoi tessellation of the
    whole system. The first sum is over unit headings, and i counts in it and in N_i: with velocities of length
    v0 the paper's moving droplet stands still. The infinite force is taken as a limit: a particle with
    neighbours inside r_c heads away from them, whatever else acts on it.

    | α         | β        | η     | v0    | r0     | r_c         | r_e                | r_a               |
    |-----------|----------|-------|-------|--------|-------------|--------------------|-------------------|
    | alignment | cohesion | noise | speed | radius | core_radius | equilibrium_radius | attraction_radius |
    """

    alignment = fields.quantity(3.0)
    cohesion = fields.quantity(3.0)
    noise = fields.quantity(1.0)
    speed = fields.quantity(0.05)
    radius = fields.radius(1.0)
    core_radius = fields.radius(0.2)
    equilibrium_radius = fields.quantity(0.5, positive=True)
    attraction_radius = fields.quantity(0.8, positive=True)
    noise_kind = fields.option("vectorial", "angular")
    neighbors = fields.option("voronoi", "metric", "nearest")

    def reach(self) -> Value:
        return self.outer(self.radius)

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        near, core = self.within(d, self.radius), self.within(d, self.core_radius)
        spring = 0.25 * (d.distance - self.equilibrium_radius) / (self.attraction_radius - self.equilibrium_radius)
        force = 1.0 + self.within(d, self.attraction_radius) * (spring - 1.0)
        pull = aligned(i, j, self.symmetry) * self.alignment + d.direction * (self.cohesion * force)
        return pull * near, near, d.direction * -core, core

    def seen(self, terms: Terms, visible: Value) -> Terms:
        return *super().seen(terms[:2], visible), *terms[2:]  # the hard core is felt

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        pull, count, escape, touching = sums
        wanted, error = self.perturb(pull + i.direction * self.alignment, count + 1.0, noise)
        trapped = ops.where(escape.dot(escape) < ops.TINY, 0.0, ops.minimum(touching, 1.0))
        return self.head(i, wanted.unit() * (1.0 - trapped) + escape * trapped, error)

    def spacing(self, particles: int) -> Value:
        return self.equilibrium_radius

    def check_values(self) -> None:
        if (self.attraction_radius <= self.equilibrium_radius).any():
            raise InputError("attraction_radius must be larger than equilibrium_radius.")
