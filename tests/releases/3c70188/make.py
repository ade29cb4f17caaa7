"""How 3c70188 wrote objects.pt and tests/fixtures/3c70188: run in an empty folder, with that release on the path."""

import contextlib
import shutil
import signal
import socket
from pathlib import Path
from unittest import mock

import torch

import torchswarm as ts
from torchswarm.errors import StoppedError
from torchswarm.fit.methods import trainer

socket.gethostname = lambda: "host"  # TensorBoard's files are named after it, and a folder's ledger lists them


def film(model, name, frames):
    run = ts.simulate(model, tank, ts.start.random(model, tank, 8, seed=5), frames - 1, warmup_steps=200)
    ts.export(run.as_recorded(), name)


@contextlib.contextmanager
def stopped_once(reached):
    """SIGTERM comes after the first checkpoint of which `reached` holds."""
    save = trainer.save

    def save_and_stop(path, checkpoint):
        save(path, checkpoint)
        if reached((checkpoint.get("torchswarm") or checkpoint["torchswarm_forecast"])["search"]):
            signal.raise_signal(signal.SIGTERM)

    with mock.patch.object(trainer, "save", save_and_stop), contextlib.suppress(StoppedError):
        yield


tank = ts.Circle(5)
film(ts.models.Steering(dt=0.1, noise=0.2), "school.csv", 400)

ball = ts.Sphere(4)
spinners = ts.models.InertialSpin(speed=1, speed_sd=0.1)
how = {"particles": 10, "replicas": 2, "warmup_steps": 10, "steps": 30, "every": 5, "dtype": "float64"}
ts.run_simulation(spinners, space=ball, out="run_3d", observables=["polarization", "speed"], **how)

flock = {"particles": 30, "space": ts.Periodic(4), "steps": 100, "warmup_steps": 100, "replicas": 8}
flock |= {"free": ["noise"], "targets": {"polarization": 0.7}, "noise": 0.1, "scan": 0}
priors = {"noise": {"uniform": [0.1, 0.8]}}
posterior = ts.fit_model("vicsek", posterior=True, priors=priors, simulations=200, out="posterior", **flock)
with stopped_once(lambda search: search["iteration"] == 2):
    ts.fit_model("vicsek", out="approaching", **flock)
with stopped_once(lambda search: len(search["estimates"]) == 2):
    ts.fit_model("vicsek", out="finishing", **flock)

school = {"space": tank, "replicas": 8, "scan": 0}
known = ts.models.Steering(dt=0.1, noise=0.4, alignment=0.5)
with stopped_once(lambda search: search["iteration"] == 3):
    ts.fit_model(known, "school.csv", free=["noise", "alignment"], out="recorded", **school)

laws = {"space": tank, "radius": 4, "wall_range": 2, "knots": [4], "replicas": 4}
tabulated = ts.fit_model("tabulated", "school.csv", out="tabulated", **laws)
with stopped_once(lambda search: search["iteration"] == 3):
    ts.fit_model("tabulated", "school.csv", out="forecasting", **laws)

few = {"free": ["speed", "noise", "wall_avoidance", "alignment"], "iterations": 8}
animal = ts.fit_model("animal", "school.csv", holdout=0.25, iterations=6, out="animal", **school)
ladder = ts.fit_ladder("animal", "school.csv", out="ladder", **school, **few)

ring = ts.Ring(6, 2, obstacles=[ts.Circle(0.5, (4.0, 0))])
objects = {
    "model": ts.models.Animal(speed_scatter=0.3, turn_memory=0.2, alignment_sd=0.2),
    "space": ring,
    "run": ts.read("run_3d"),
    "paths": ts.Paths(torch.tensor([[0.0, 4.0], [-1.0, 4.0], [-2.0, 3.0]]), interval=0.5, particles=[0]),
    "camera": ts.fit.Camera(jitter=0.01),
    "analysis": ts.analyze("school.csv", space=tank).observables,
    "animal": animal,
    "tabulated": tabulated,
    "posterior": posterior,
    "ladder": ladder,
    "weights": tabulated.model.state_dict(),
}
torch.save(objects, "objects.pt")

for path in [*Path().glob("*/report.html"), *Path().glob("*/.torchswarm.lock")]:  # to keep the folders small
    path.unlink()
for path in Path().glob("*/tensorboard"):
    shutil.rmtree(path)
