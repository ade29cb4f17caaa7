"""A general model for observed animals and robots, in the units of their recording."""

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models import fields
from torchswarm.models.base import Model, Scales
from torchswarm.noise import Noise
from torchswarm.ops import Value, Vector


class Steering(Model):
    """Constant speed, and a heading steered by three social torques and by walls.

        dθ_i/dt = alignment ⟨u_i × u_j⟩ + attraction ⟨u_i × e_ij⟩ − repulsion ⟨u_i × e_ij⟩
                  + wall_avoidance u_i × n + √(2 noise) ξ
        x_i ← x_i + speed dt u_i        along the new heading

    e_ij points from i to j. Each mean is over the seen neighbours within that torque's own radius, and is
    zero if there are none. `blind_angle` is the whole opening of the unseen wedge behind i. The wall term acts
    within `wall_range` of the nearest wall, whose inward normal is n. Strengths and `noise` are rates.
    """

    name = "steering"
    speed = fields.quantity(1.0)
    noise = fields.quantity(0.1)
    alignment = fields.quantity(1.0)
    attraction = fields.quantity(0.5)
    repulsion = fields.quantity(1.0)
    alignment_radius = fields.radius(3.0)
    attraction_radius = fields.radius(8.0)
    repulsion_radius = fields.radius(1.0)
    blind_angle = fields.quantity(0.0, high=ops.TAU, sharp=True)
    wall_avoidance = fields.quantity(0.0)
    wall_range = fields.radius(2.0)
    dt = fields.quantity(0.05, positive=True)

    def reach(self) -> Value:
        return self.outer(
            ops.maximum(ops.maximum(self.alignment_radius, self.attraction_radius), self.repulsion_radius)
        )

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        radii = self.alignment_radius, self.attraction_radius, self.repulsion_radius
        weights = [self.within(d, radius) for radius in radii]
        if self.uses("blind_angle"):
            seen = self.sees(i, d, self.blind_angle)
            weights = [weight * seen for weight in weights]
        aligns, attracts, repels = weights
        along, toward = i.direction.cross(j.direction), i.direction.cross(d.direction)
        return along * aligns, aligns, toward * attracts, attracts, toward * repels, repels

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        along, toward, crowding = (ops.mean(*sums[k : k + 2]) for k in (0, 2, 4))
        rate = self.alignment * along + self.attraction * toward - self.repulsion * crowding
        if i.wall is not None:
            close = self.step(self.wall_range - i.wall.distance, self.wall_range)
            rate = rate + self.wall_avoidance * close * i.direction.cross(i.wall.inward)
        turn = rate * self.dt + ops.sqrt(2.0 * self.noise * self.dt) * noise.normal()
        return Move(Vector.at_angle(i.heading + turn) * (self.speed * self.dt), turn, self.speed)

    def link_distance(self) -> Value:
        return self.alignment_radius

    def spacing(self, particles: int) -> Value:
        return self.repulsion_radius

    @classmethod
    def guess(cls, seen: Scales) -> dict[str, float]:
        rate = seen.speed / (3 * seen.spacing)  # turn within the time that it takes to pass a few neighbours
        rates = {"alignment": rate, "attraction": rate / 2, "repulsion": rate, "wall_avoidance": rate}
        spacings = {"alignment_radius": 3, "attraction_radius": 8, "repulsion_radius": 1.5, "wall_range": 3}
        radii = {name: min(count * seen.spacing, seen.longest_radius) for name, count in spacings.items()}
        return {"speed": seen.speed, "noise": seen.rotational_diffusion, "dt": seen.dt} | rates | radii
