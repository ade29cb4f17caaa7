"""Vicsek's model, as in Eq. 1 of Grégoire, Chaté and Tu, Physica D 181, 157 (2003)."""

from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import Model, aligned, fields, register
from torchswarm.noise import Noise
from torchswarm.ops import Value, Vector


@register
class Vicsek(Model):
    """Each particle takes the mean heading of its neighbours, with an error.

        angular:    θ_i ← arg(Σ_j u_j) + η ξ           ξ uniform on [−π, π]
        vectorial:  θ_i ← arg(Σ_j u_j + N_i η e)       e a random unit vector
                    x_i ← x_i + v0 dt u_i              along the new heading

    The sum runs over the N_i particles within r0, i included. If it vanishes, i keeps its heading. With
    `symmetry="nematic"`, each u_j is first turned to within 90° of u_i, as self-propelled rods align. In 3D,
    angular noise is uniform on a cap of the solid angle 4πη.

    | v0    | r0     | η     |
    |-------|--------|-------|
    | speed | radius | noise |
    """

    speed = fields.quantity(0.5)
    radius = fields.radius(1.0, optional=True)
    noise = fields.quantity(0.2)
    dt = fields.quantity(1.0, positive=True)
    noise_kind = fields.option("angular", "vectorial")
    symmetry = fields.option("polar", "nematic")

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        near = self.within(d, self.radius)
        return aligned(i, j, self.symmetry) * near, near

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        headings, count = sums
        wanted, error = self.perturb(headings + i.direction, count + 1.0, noise)
        return self.head(i, wanted, error)

    def perturb(self, wanted: Vector, count: Value, noise: Noise) -> tuple[Vector, Value]:
        """The wanted direction with vectorial noise added, and the angular noise."""
        if self.noise_kind == "vectorial":
            return wanted + noise.direction() * (count * self.noise), 0.0
        return wanted, noise.cap(self.noise)

    def head(self, i: Particle, wanted: Vector, error: Value) -> Move:
        """Turn to the wanted direction, miss it by `error`, and move."""
        turn = i.direction.angle_to(wanted)
        if i.dimensions == 2 or isinstance(error, Vector):  # else there is no error, and nothing to wrap
            turn = i.missed(turn, error)
        return Move(i.turned(turn) * (self.speed * self.dt), turn, self.speed)
