"""A user's program, written against 3a8acaa. Never change it. It prints numbers, and printed.json has that release's.

It reads objects.pt, in which that release stored whole objects and the weights of a model.
"""

import json
from pathlib import Path

import torch

import torchswarm as ts
import torchswarm.models.fields as fields
from torchswarm import ops
from torchswarm.cli.console import progress_bar
from torchswarm.cli.fitting import run_fit
from torchswarm.config import user_layer
from torchswarm.config.recording import resolve_with_recording
from torchswarm.engines.tensor import TensorEngine
from torchswarm.io.results import Results
from torchswarm.models import Move


class Chasers(ts.models.Model):
    speed = fields.quantity(1.0)
    pursuit = fields.quantity(4.0)
    radius = fields.radius(2.0)

    def pair(self, i, j, d):
        near = self.within(d, self.radius)
        return self.pursuit * i.direction.cross(d.direction) * near, near

    def update(self, i, sums, noise):
        turn = ops.mean(*sums) * self.dt + 0.1 * noise.normal()
        return Move(i.direction * (self.speed * self.dt), turn, self.speed)


class Networked(Chasers):
    def __init__(self, **values):
        super().__init__(**values)
        self.network = torch.nn.Linear(1, 1)
        torch.nn.init.constant_(self.network.weight, 0.5)
        torch.nn.init.zeros_(self.network.bias)

    def pair(self, i, j, d):
        torque, near = super().pair(i, j, d)
        return torque * self.network(d.distance[..., None].float())[..., 0], near


def order(model, **options):
    start = ts.start.random(model, space, 24, 2, seed=3, dtype=torch.float64)
    return ts.observables.polarization(ts.simulate(model, space, start, 12, 3, **options)).mean()


space, numbers = ts.Periodic(6.0), {}
vicsek = ts.models.Vicsek(noise=[0.1, 0.3])
numbers["fused"] = order(vicsek, engine="fused").item()
numbers["scheduled"] = order(ts.models.Vicsek(), schedule={"noise": ts.schedules.ramp(0.1, 0.5, steps=12)}).item()
numbers["own model"] = order(Chasers(species=["a", "b"], speed_b=2)).item()
numbers["network"] = order(Networked(), engine="tensor").item()

learner = ts.models.Morin(anticipation=1.2, noise=3e-3, smoothing=0.1).learn("noise")
order(learner).backward()
numbers["gradient"] = learner.noise.grad.item()

state = ts.State.of(torch.tensor([[[0.0, 0.0], [0.7, 0.2], [0.1, 0.9]]]).double(), torch.zeros(1, 3))
numbers["from rest"] = ts.simulate(ts.models.NewmanSayama(), ts.Open(), state, 20).final.speed.sum().item()
numbers["engine"] = TensorEngine(Chasers(), space, state, "cells", 0).advance(state, 3, [3]).state.heading.sum().item()
numbers["edges"] = ts.radius_graph(state.position, 0.8, space).shape[1]

stored = torch.load(Path(__file__).with_name("objects.pt"), weights_only=False)
numbers["pickled model"] = order(stored["model"]).item()
numbers["pickled run"] = ts.observables.measure(stored["run"], ["spread"])["spread"].mean
numbers["pickled result"] = stored["result"].describe()["parameters"]["noise"]["value"]
loaded = ts.models.LearnedTorque(width=3, radius=2)
loaded.load_state_dict(stored["weights"])
numbers["loaded weights"] = ts.pair_turn(loaded, torch.tensor([0.5, 0.5])).item()

school, tank = ts.models.Steering(dt=0.1), ts.Circle(6)
run = ts.simulate(school, tank, ts.start.random(school, tank, 8, dtype=torch.float64), 80)
ts.export(run, "tracks.csv")
recording = ts.read("tracks.csv", space=tank)
numbers["read"] = ts.observables.measure(recording, ["speed"])["speed"].mean
numbers["rows"] = len(ts.to_pandas(recording))
turns = ts.fit.TurnFit(school.replace(noise=0.2), ["noise"])
with progress_bar("Fitting", 40) as advance:
    ts.fit.quiet_trainer(None, advance).fit(turns, ts.fit.TurnData(recording))
numbers["likelihood"] = turns.result.parameters["noise"].value

config, _, _ = resolve_with_recording(user_layer("steering", ["space.radius=6"]), Path("tracks.csv"), None)
numbers["suggested speed"] = config.build_model().speed.item()
keys = ["fit.method=likelihood", "fit.free=noise", "space.radius=6"]
run_fit("steering", keys, Path("tracks.csv"), None, Results(Path("fit"), "fit"))
numbers["command"] = json.loads(Path("fit/fit.json").read_text())["parameters"]["noise"]["value"]
print(json.dumps(numbers))
