"""Train a controller through the simulation: a swarm learns to go round an obstacle to a goal that lies behind it.

Usage: python training/controller.py OUT

Each robot senses only the direction of the goal, the nearest wall and its neighbours. Its policy is three tables.
"""

import sys
from pathlib import Path

import lightning
import torch
from matplotlib.figure import Figure

import torchswarm as ts
from torchswarm import ops
from torchswarm.law import Particle, Separation, Terms
from torchswarm.models import fields
from torchswarm.noise import Noise
from torchswarm.space import Wall

GOAL, STEPS, ITERATIONS = (4.5, 0.0), 120, 150
SPACE = ts.Rectangle((16, 12), center=(0, 0), obstacles=[ts.Rectangle((1, 4), center=(0, 0))])


class Robots(ts.models.Turning):
    """Without training they head straight for the goal, and are stuck in front of the obstacle."""

    homing = fields.table([[2.0] * 3] * 4, span="wall_range")
    wall_avoidance = fields.table([[0.0] * 3] * 4, span="wall_range")
    alignment = fields.table([0.0] * 4, span="radius")
    radius = fields.radius(1.5)

    def pair(self, i: Particle, j: Particle, d: Separation) -> Terms:
        near = self.within(d, self.radius)
        return i.direction.cross(j.direction) * self.look_up("alignment", d.distance) * near, near

    def update(self, i: Particle, sums: Terms, noise: Noise) -> ts.models.Move:
        homing = self.look_up("homing", i.wall.distance, i.bearing_of(-i.wall.inward))
        return self.steer(
            i, homing * i.direction.cross((ops.Vector(*GOAL) - i.position).unit()) + ops.mean(*sums), noise
        )

    def wall_response(self, i: Particle, wall: Wall) -> ops.Value:
        return self.look_up("wall_avoidance", wall.distance, i.bearing_of(-wall.inward))


def run(model: Robots, seed: int, replicas: int = 16) -> ts.Trajectory:
    """Twenty robots start in a square on the far side of the obstacle."""
    generator = torch.Generator().manual_seed(seed)
    position = 2 * torch.rand(replicas, 20, 2, generator=generator) + torch.tensor([-5.0, -1.0])
    heading = torch.randn(replicas, 20, generator=generator) / 2
    return ts.simulate(model, SPACE, ts.State.of(position, heading, 1.0, seed), STEPS, every=4)


def distance_to_goal(frames: ts.Trajectory) -> torch.Tensor:
    return (frames.position - torch.tensor(GOAL)).norm(dim=-1)


class Training(lightning.LightningModule):
    def __init__(self, model: Robots) -> None:
        super().__init__()
        self.model = model.learn("homing", "wall_avoidance", "alignment")

    def training_step(self, seed: torch.Tensor) -> torch.Tensor:
        loss = distance_to_goal(run(self.model, int(seed)))[:, -10:].mean()
        self.log("loss", loss.item(), batch_size=1)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.1)

    def on_before_optimizer_step(self, _: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)  # a robot that grazes a corner gives a huge gradient


(out := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
untrained, trained = (Robots(dt=0.1, noise=0.05, wall_range=3, smoothing=0.2) for _ in range(2))
trainer = ts.fit.quiet_trainer(out, name="controller")
trainer.fit_loop.max_epochs = 1
trainer.fit(Training(trained), torch.utils.data.DataLoader(range(1, 1 + ITERATIONS), batch_size=None))
torch.save(trained.state_dict(), out / "controller.pt")

figure, arrived = Figure(figsize=(9, 3.6), layout="constrained"), {}
for (name, model), ax in zip({"untrained": untrained, "trained": trained}.items(), figure.subplots(1, 2), strict=True):
    with torch.no_grad():  # the exact model, from starts that the training has not seen
        frames = run(model.replace(smoothing=0), seed=0, replicas=64)
    arrived[name] = (distance_to_goal(frames).amin(1) < 1.5).double().mean().item()
    ax.plot(*frames.position[0].permute(2, 0, 1), color="C0", linewidth=0.6)
    for line in SPACE.lines():
        ax.plot(*line.T, color="0.2")
    ax.plot(*GOAL, "*", color="C1", markersize=14)
    ax.set(title=f"{name}: {arrived[name]:.0%} reach the star", aspect="equal")
    print(ax.get_title())
figure.savefig(out / "controller.png", dpi=80)
