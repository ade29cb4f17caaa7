"""A user's program, written against 3c70188. Never change it. It prints numbers, and printed.json has that release's.

It reads objects.pt, in which that release stored whole objects and the weights of a model.
"""

import json
from pathlib import Path

import numpy as np
import torch

import torchswarm as ts
from torchswarm import ops
from torchswarm.law import Move
from torchswarm.models import fields


class Hesitant(ts.models.Model):
    speed = fields.quantity(1.0)
    radius = fields.radius(2.0)
    delay = fields.quantity(0.5, positive=True)
    intent = fields.variable(kind="turn")

    def pair(self, i, j, d):
        near = self.within(d, self.radius)
        return i.direction.cross(d.direction) * near, near

    def update(self, i, sums, noise):
        intent = i.intent + (ops.mean(*sums) - i.intent) * (1 - ops.exp(-self.dt / self.delay))
        turn = intent * self.dt + noise.turn(0.2 * self.dt)
        return Move(i.turned(turn) * (self.speed * self.dt), turn, self.speed, intent=intent)


class Followers(ts.models.Turning):
    radius = fields.radius(3.0)
    pull = fields.table([[-1, 0], [1, 0.2], [0, 0]], span="radius")

    def pair(self, i, j, d):
        strength = self.look_up("pull", d.distance, d.bearing) * self.within(d, self.radius)
        return (strength * i.direction.cross(d.direction),)

    def update(self, i, sums, noise):
        return self.steer(i, sums[0], noise)


def simulated(model, space, particles=12, **options):
    start = ts.start.random(model, space, particles, 2, seed=3, dtype=torch.float64)
    return ts.simulate(model, space, start, 12, 3, **options)


def order(model, space, **options):
    return ts.observables.polarization(simulated(model, space, **options)).mean()


numbers, box, tank = {}, ts.Periodic(6.0), ts.Circle(6)
numbers["3D"] = order(ts.models.Vicsek(), ts.Periodic(3.0, dimensions=3)).item()
numbers["sphere"] = order(ts.models.InertialSpin(speed=1), ts.Sphere(3)).item()
numbers["channel"] = order(ts.models.Steering(), ts.Channel((16, 4), obstacles=[ts.Circle(1, (4, 2))])).item()
numbers["polygon"] = order(ts.models.Animal(speed_scatter=0.3), ts.Polygon([(0, 0), (9, 0), (4, 8)])).item()
numbers["given"] = order(ts.models.Steering(speed_each=[0.8, 1.0, 1.2]), tank, particles=3).item()
numbers["drawn"] = order(ts.models.Steering(speed_sd=0.2, distributions={"speed": "uniform"}), tank).item()
numbers["variable"] = simulated(Hesitant(), box).variables["intent"].square().mean().item()

followers = Followers().learn("pull")
order(followers, box).backward()
numbers["gradient of a table"] = followers.pull.grad.norm().item()

disks = simulated(ts.models.ActiveBrownian(), ts.Periodic(12.0), particles=40)
numbers["hexatic"] = ts.observables.hexatic(disks).mean().item()
numbers["local density"] = ts.observables.local_density(disks).mean().item()

flock = {"particles": 20, "space": ts.Periodic(4), "steps": 10, "warmup_steps": 0, "replicas": 2, "dtype": "float64"}
numbers["one call"] = ts.run_simulation("vicsek", **flock, every=2).observables["polarization"].mean
table = ts.sweep("vicsek", {"model.noise": [0.1, 0.5]}, **flock, every=2, out="sweep")
numbers["sweep"] = float(ts.load_sweep("sweep").to_pandas()["polarization"].sum())
numbers["rows of a sweep"] = len(table)
simulator = ts.simulator("vicsek", free=["noise"], targets={"polarization": 0.7}, **flock, every=2)
numbers["simulator"] = simulator([[0.2], [0.5]]).numel() + simulator.observed.item()

stored = torch.load(Path(__file__).with_name("objects.pt"), weights_only=False)
numbers["pickled model and space"] = order(stored["model"], stored["space"]).item()
numbers["pickled paths"] = order(ts.models.Steering(), stored["space"], paths=stored["paths"]).item()
numbers["pickled run"] = stored["run"].variables["spin"].square().mean().item()
numbers["pickled camera"] = stored["camera"].jitter
numbers["pickled analysis"] = stored["analysis"]["speed"].mean
numbers["pickled animal"] = stored["animal"].describe()["parameters"]["noise"]["value"]
numbers["its model"] = order(stored["animal"].model, stored["animal"].space).item()
numbers["pickled laws"] = float(np.sum(stored["tabulated"].laws["attraction"].value))
numbers["pickled posterior"] = float(stored["posterior"].posterior["noise"].mean())
numbers["pickled ladder"] = stored["ladder"].scores[stored["ladder"].chosen].misfit
for name in ("animal", "tabulated", "posterior", "ladder"):
    assert stored[name].headline in repr(stored[name])
    numbers[f"rows of {name}"] = len(stored[name].to_pandas())
loaded = stored["tabulated"].model.replace(attraction=[0, 0, 0, 0])
loaded.load_state_dict(stored["weights"])
numbers["loaded weights"] = order(loaded, tank).item()

school = ts.models.Steering(dt=0.1)
run = ts.simulate(school, tank, ts.start.random(school, tank, 8, dtype=torch.float64), 40)
ts.export(run.as_recorded(), "tracks.csv")
numbers["analysis"] = ts.analyze("tracks.csv", space=tank).observables["wall_distance"].mean
print(json.dumps(numbers))
