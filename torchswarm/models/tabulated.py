"""A model whose laws have no assumed form: each is a table of knots, which a fit can learn."""

from typing import Any

import numpy as np

from torchswarm import ops
from torchswarm.law import Move, Particle, Separation, Terms
from torchswarm.models.base import Scales, fields, register
from torchswarm.models.steering import Turning
from torchswarm.noise import Noise
from torchswarm.ops import Value
from torchswarm.space import Wall


@register
class Tabulated(Turning):
    """`Turning` by torques whose strengths are smooth functions of distance, and perhaps of bearing.

        torque = Σ_j [attraction(r, φ) u_i × e_ij + alignment(r, φ) u_i × u_j] + wall_avoidance(s, ψ) u_i × n

    The sum is over the seen neighbours within `radius`, and with `pooling="mean"` it is divided by their number. r is
    the distance to j, and φ its bearing. s and ψ are those of the nearest wall, within `wall_range`. A negative
    attraction repels. Each table's knots span its range: see `torchswarm.models.base.tables`.
    """

    attraction = fields.table([-1.0, -0.2, 0.2, 0.25, 0.15, 0.05, 0.0], span="radius")
    alignment = fields.table([0.1, 0.3, 0.4, 0.3, 0.15, 0.05, 0.0], span="radius")
    wall_avoidance = fields.table([2.0, 1.0, 0.3, 0.0], span="wall_range")
    radius = fields.radius(4.0)
    pooling = fields.option("sum", "mean")

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        toward = i.direction.cross(d.direction) * self.look_up("attraction", d.distance, d.bearing)
        along = i.direction.cross(j.direction) * self.look_up("alignment", d.distance, d.bearing)
        counts = self.within(d, self.radius)
        return (toward + along) * counts, counts

    def update(self, i: Particle, sums: Terms, noise: Noise) -> Move:
        return self.steer(i, ops.mean(*sums) if self.pooling == "mean" else sums[0], noise)

    def wall_response(self, i: Particle, wall: Wall) -> Value:
        return self.look_up("wall_avoidance", wall.distance, i.bearing_of(-wall.inward))

    def link_distance(self) -> Value:
        return self.radius / 2

    @classmethod
    def guess(cls, seen: Scales) -> dict[str, Any]:
        ranges = {"radius": 6 * seen.spacing, "wall_range": 4 * seen.spacing}
        ranges = {name: min(length, seen.longest_radius) for name, length in ranges.items()}
        rate = seen.speed / (6 * seen.spacing)  # turn within the time that it takes to cross the range
        fading = dict.fromkeys(("attraction", "alignment", "wall_avoidance"), np.linspace(rate, 0, 12).tolist())
        return {"speed": seen.speed, "noise": seen.rotational_diffusion, "dt": seen.dt} | ranges | fading
