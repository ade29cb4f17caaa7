"""A model keeps the arguments of its own `__init__`, and what is set on it later, wherever it goes."""

import copy
import dataclasses
import json
import pickle

import cloudpickle
import pytest
import torch
from torch import nn

import torchswarm as ts
from torchswarm.models import Move, fields

SPACE = ts.Periodic(8.0)
SMALL = {"particles": 4, "replicas": 1, "warmup_steps": 0, "steps": 4, "every": 1, "observables": ["speed"]}


class Cruiser(ts.models.Model):
    speed = fields.quantity(1.0)
    radius = fields.radius(1.0)

    def factor(self):
        return self.gain

    def pair(self, i, j, d):
        return (self.within(d, self.radius),)

    def update(self, i, sums, noise):
        speed = self.speed * self.factor()
        return Move(i.direction * (speed * self.dt), 0.0, speed)


class Gained(Cruiser):
    def __init__(self, gain=1.0, **values):
        super().__init__(**values)
        self.gain = gain


class Required(Gained):
    def __init__(self, first, /, second, **values):
        super().__init__(gain=first * second, **values)


class Closed(Gained):
    def __init__(self, gain):
        super().__init__(gain)


class Scaled(Gained):
    def __init__(self, scale=1.0, **values):
        super().__init__(**values)
        self.speed = self.speed * scale


class Buffered(Cruiser):
    def __init__(self, gain=1.0, **values):
        super().__init__(**values)
        self.register_buffer("kept", torch.tensor(gain))

    def factor(self):
        return self.kept.item()


class Calling(Gained):
    def factor(self):
        return self.gain()


class Moody(Gained):
    def factor(self):
        return 1.0 if self.training else 3.0


class Keyed(Gained):
    def factor(self):
        return self.gain["value"]


@dataclasses.dataclass
class Setting:
    value: float

    def __call__(self):
        return self.value


def set_later(gain):
    model = Gained()
    model.gain = gain
    return model


def changed_in_place(gain):
    model = Keyed({"value": 1.0})
    model.gain["value"] = gain
    return model


WAYS = {
    "keyword": lambda gain: Gained(gain=gain),
    "positional": Gained,
    "required": lambda gain: Required(gain / 2, 2),
    "no other keywords": Closed,
    "scales a parameter": Scaled,
    "buffer": Buffered,
    "closure": lambda gain: Calling(lambda: gain),
    "object": lambda gain: Calling(Setting(gain)),
    "dictionary": lambda gain: Keyed({"value": gain}),
    "set later": set_later,
    "changed in place": changed_in_place,
    "mode": lambda gain: Moody().train(gain == 1),
}
each_way = pytest.mark.parametrize("make", WAYS.values(), ids=WAYS)


def speed_of(model, **options):
    return ts.simulate(model, SPACE, ts.start.random(model, SPACE, 4), 4, **options).final.speed.mean().item()


@each_way
def test_every_copy_runs_with_its_own_gain(make):
    for gain in (1.0, 3.0):
        model = make(gain)
        for twin in (model, model.replace(), copy.deepcopy(model), pickle.loads(cloudpickle.dumps(model)).detached()):
            assert speed_of(twin.replace(radius=2)) == gain
        assert speed_of(model, schedule={"radius": ts.schedules.quench(2, at=2)}) == gain
        assert speed_of(model.replace(radius_sd=0.1), engine="tensor") == gain
    assert make(1.0).identity() != make(3.0).identity() == make(3.0).replace().identity()


@each_way
def test_a_config_and_a_sweep_run_with_the_gain(make):
    assert ts.run_simulation(make(3.0), **SMALL).run.speed.unique().tolist() == [3]
    table = ts.sweep(make(3.0), {"model.radius": [1, 2]}, seeds=2, **SMALL)
    assert table["speed"].tolist() == pytest.approx([3, 3], rel=1e-4)


@each_way
def test_a_folder_resumes_only_with_the_same_gain(make, tmp_path, monkeypatch):
    monkeypatch.setattr("torchswarm.workflows.simulating.write_report", lambda *_: None)
    monkeypatch.setattr("torchswarm.workflows.simulating.PICTURES", 1)
    ts.run_simulation(make(1.0), out=tmp_path, **SMALL)
    with pytest.raises(ts.InputError, match="choose another --out"):
        ts.run_simulation(make(3.0), out=tmp_path, resume=True, **SMALL)
    ts.run_simulation(make(1.0), out=tmp_path, resume=True, **SMALL)


@pytest.mark.parametrize("model", [Gained, Gained(3.0), set_later(5.0), Buffered(3.0)], ids=range(4))
def test_an_argument_can_be_swept(model):
    assert ts.sweep(model, {"model.gain": [1.0, 3.0]}, **SMALL)["speed"].tolist() == pytest.approx([1, 3], rel=1e-4)
    assert ts.run_simulation(model, gain=2.0, **SMALL).run.speed.unique().tolist() == [2]


def test_what_a_constructor_derives_follows_a_change_and_what_it_draws_stays():
    class Deriving(Cruiser):
        def __init__(self, **values):
            super().__init__(**values)
            self.gain, self.drawn = self.radius.item() ** 2, torch.rand(3)

    model = Deriving(radius=1.5)
    assert (speed_of(model.replace(radius=2)), model.replace(radius=2).drawn.tolist()) == (4, model.drawn.tolist())
    assert ts.sweep(model, {"model.radius": [1, 2]}, seeds=2, **SMALL)["speed"].tolist() == pytest.approx([1, 4], 1e-4)
    assert (speed_of(Scaled(3.0).replace(scale=2.0)), speed_of(Scaled(3.0).replace(speed=2.0))) == (2, 2)


def test_an_argument_that_would_cost_a_network_its_weights_is_refused():
    class Wide(Gained):
        def __init__(self, width=2, **values):
            super().__init__(**values)
            self.network = nn.Linear(1, width)

    model = Wide(3)
    assert model.replace(gain=2).network is model.network
    with pytest.raises(ts.InputError, match="would make its network anew"):
        model.replace(width=4)


def test_a_stored_config_rebuilds_the_gain_or_says_that_it_cannot(text_file, tmp_path):
    code = "import torchswarm as ts\nclass Mine(ts.models.Vicsek):\n  def __init__(self, gain=1.0, **values):\n"
    path = text_file(code + "    super().__init__(**values)\n    self.gain = gain\n", "mine.py")
    config = ts.load_config(path, ["model.gain=3"])
    model = ts.load_config(text_file(config.to_yaml(), "stored.yaml")).build_model()
    assert model.gain == pickle.loads(pickle.dumps(model)).replace().gain == 3
    model.gain = 5
    ts.run_simulation(model, out=tmp_path / "run", **SMALL)
    with pytest.raises(ts.InputError, match=r"more in Python than a config can hold.*gain"):
        ts.load_config(tmp_path / "run" / "config.yaml")
    ts.run_simulation(config.build_model().eval(), out=tmp_path / "eval", **SMALL)
    with pytest.raises(ts.InputError, match="eval mode"):
        ts.load_config(tmp_path / "eval" / "config.yaml")


def test_a_folder_of_an_earlier_release_resumes(tmp_path):
    ts.run_simulation(Gained(), out=tmp_path, **SMALL)
    record = json.loads((tmp_path / "provenance.json").read_text())
    record["model_code"] = record["model_code"].partition("\n# The digest")[0]
    (tmp_path / "provenance.json").write_text(json.dumps(record))
    with pytest.raises(ts.InputError, match="choose another --out"):
        ts.run_simulation(Gained(3.0), out=tmp_path, resume=True, **SMALL)
    assert ts.run_simulation(Gained(1.0), out=tmp_path, resume=True, **SMALL | {"steps": 6}).run.frames == 6


def test_a_constant_of_the_class_is_compiled_as_it_is_now():
    class Fixed(Cruiser):
        gain = 1.0

    assert speed_of(Fixed()) == 1
    Fixed.gain = 3.0
    assert speed_of(Fixed()) == 3


def test_a_gradient_passes_through_a_copy_under_a_transform():
    def distance(speed):
        model, start = Buffered(3.0).replace(speed=speed), ts.State.of([[0.0, 0.0]], 0.0)
        return ts.simulate(model, ts.Open(), start, 10, engine="tensor").final.position[0, 0, 0]

    for transform in (torch.func.grad, torch.func.jacfwd):
        assert transform(distance)(torch.tensor(1.0)).item() == pytest.approx(3)
