"""A model and a state behave as users of PyTorch and NumPy expect."""

import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import torchswarm as ts
from torchswarm.models import MODELS, CuckerSmale, Morin, Move, NewmanSayama, Steering, Vicsek, fields
from torchswarm.models.base.loading import model_class

SPACE = ts.Periodic(6.0)
UNUSUAL = [
    Vicsek(noise=[0.1, 0.4], noise_kind="vectorial", symmetry="nematic", neighbors="nearest", neighbor_count=3),
    Morin(smoothing=0.2, neighbors="voronoi", radius=1.5, blind_angle=1),
    Steering(species={"a": 2, "b": 1}, speed_b=2, alignment_a_to_b=-1, attraction_radius=3),
    NewmanSayama(cutoff=2.5),
]


class Networked(ts.models.Model):
    radius = fields.radius(2.0)

    def __init__(self, **values):
        super().__init__(**values)
        torch.manual_seed(0)
        self.network = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
        self.register_buffer("gain", torch.tensor(1.0))

    def pair(self, i, j, d):
        torque = self.network(torch.stack([d.distance, i.heading, j.heading], -1))[..., 0]
        return (self.gain * torque * self.within(d, self.radius),)

    def update(self, i, sums, noise):
        return Move(i.direction * self.dt, sums[0] * self.dt, 1.0)


class Exp(nn.Module):
    def forward(self, value):
        return value.exp()

    def right_inverse(self, value):
        return value.log()


def ends(model, dtype=torch.float64, **options):
    start = ts.start.random(model, SPACE, 18, 2, seed=1, dtype=dtype)
    return ts.simulate(model, SPACE, start, 5, 5, **options).unwrapped()


def through_a_file(thing, weights_only):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=weights_only)


@pytest.mark.parametrize("convert", [np.array, np.ndarray.tolist, torch.tensor])
def test_a_state_takes_arrays_and_lists(convert):
    position, heading = np.array([[[0.1, 0.2], [1.0, 2.0]]]), np.array([[0.5, -1.0]])
    for state in (
        ts.State.of(convert(position), convert(heading), convert(np.array([1.0, 2.0]))),
        ts.State.of(convert(position[0]), convert(heading[0]), [1, 2]),
    ):
        assert state.position.dtype == (torch.float32 if convert is np.ndarray.tolist else torch.float64)
        np.testing.assert_allclose(state.position, position)
        np.testing.assert_allclose(state.heading, heading)
        assert state.speed.tolist() == [[1, 2]]


def test_a_state_copies_an_array_however_it_lies_in_memory():
    position = np.arange(8, dtype=">f4").reshape(4, 2)[::-1]
    state = ts.State.of(position, 0)
    position += 1
    assert (state.position.dtype, state.position[0, 0].tolist()) == (torch.float32, [6, 7])
    assert ts.State.of([[0, 0], [1, 1]], 0).position.dtype == torch.float32


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [1]], 0), "position must be numbers, in rows of one length"),
        (([0, 1], 0), "position must have the shape"),
        (([[0, 0], [1, 1]], [1, 2, 3]), r"heading must have the shape \(1, 2\)"),
        (([[0, 0]], 0, "fast"), "speed must be numbers"),
    ],
)
def test_a_state_names_what_it_cannot_take(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.State.of(*arguments)


@pytest.mark.parametrize("name", MODELS)
def test_a_state_without_speeds_moves_or_gets_a_warning(name, recwarn):
    model = MODELS[name]()
    start = ts.State.of(100.0 * np.eye(2), [0, 1])
    speed = ts.simulate(model, ts.Open(), start, 2).final.speed
    warned = any("starts at rest" in str(one.message) for one in recwarn)
    assert warned != bool((speed > 0.5 * model.cruise_speed()).all())


def test_a_state_with_speeds_gets_no_warning(recwarn):
    ts.simulate(CuckerSmale(), ts.Open(), ts.State.of(np.eye(2), [0, 1], CuckerSmale().cruise_speed()), 2)
    assert not recwarn


@pytest.mark.parametrize("model", UNUSUAL, ids=lambda model: model.name)
def test_every_way_to_copy_keeps_a_model_whole(model):
    blank, other = type(model)(), type(model)(species=["x", "y"], blind_angle_x=1)
    for target in (blank, other):
        target.load_state_dict(through_a_file(model.state_dict(), weights_only=True))
    moved = copy.deepcopy(model).to("cpu", torch.float64)
    for twin in (blank, other, moved, pickle.loads(pickle.dumps(model)), through_a_file(model, weights_only=False)):
        assert twin.describe() == model.describe()
        assert twin.state_dict().keys() == model.state_dict().keys()
        assert torch.equal(ends(twin), ends(model))
    single = copy.deepcopy(model).to(torch.float32)
    assert {value.dtype for value in single.values().values()} == {torch.float32}
    torch.testing.assert_close(ends(single, torch.float32), ends(model, torch.float32), atol=1e-4, rtol=0)


def test_loading_changes_neither_the_model_that_was_copied_nor_what_an_optimiser_holds():
    first = Vicsek(speed=0.3)
    second = first.replace().learn("noise")
    held = second.noise
    nn.ModuleList([second]).load_state_dict(nn.ModuleList([Vicsek(speed=0.7, noise=0.4)]).state_dict())
    assert (first.speed.item(), second.speed.item(), held.item(), second.noise is held) == (0.3, 0.7, 0.4, True)


def test_a_model_from_a_file_is_unpickled_where_that_file_is_not(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text("import torchswarm as ts\nclass Mine(ts.models.Vicsek):\n    extra = ts.models.fields.quantity(2)")
    model = model_class(str(path))(extra=3, noise_kind="vectorial")
    assert type(copy.deepcopy(model)) is type(model)
    packed = pickle.dumps(model)
    path.unlink()
    code = "import pickle, sys; print(pickle.loads(pickle.dumps(pickle.load(sys.stdin.buffer))))"
    assert subprocess.run(
        [sys.executable, "-c", code], input=packed, capture_output=True
    ).stdout.decode().strip() == repr(model)


@pytest.mark.filterwarnings("ignore:The fused engine cannot compile")
@pytest.mark.parametrize("backend", ["auto", "cells"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_float32_network_runs_and_learns_at_either_precision(dtype, backend):
    single, double = Networked(), Networked().double()
    for model, precision in ((single, dtype), (double, torch.float64)):
        ends(model, precision, backend=backend).sum().backward()
    torch.testing.assert_close(ends(single, dtype), ends(double), atol=1e-4, rtol=0)
    torch.testing.assert_close(single.network[0].weight.grad.double(), double.network[0].weight.grad, atol=1e-3, rtol=0)
    assert single.network[0].weight.grad.abs().min() > 0
    assert not single.network[0]._forward_pre_hooks


def test_a_changed_copy_keeps_networks_and_buffers():
    model = Networked()
    model.gain = torch.tensor(3.0)
    assert (model.replace(radius=1).gain, model.replace().network) == (3, model.network)


@pytest.mark.parametrize("learn_first", [True, False])
def test_a_parametrized_value_runs_on_both_engines_and_passes_its_gradient_on(learn_first):
    plain, model = (Morin(noise=0.05, species=["a", "b"], speed_b=1) for _ in range(2))
    parametrize.register_parametrization(model.learn("noise") if learn_first else model, "noise", Exp())
    model = model if learn_first else model.learn("noise")
    for one in (plain.learn("noise"), model):
        ends(one).sum().backward()
    (behind,) = model.parameters()
    assert behind.grad.item() == pytest.approx(0.05 * plain.noise.grad.item())  # the chain rule
    assert (model.name, model.describe()["noise"]) == ("morin", pytest.approx(0.05))
    with torch.no_grad():
        model.noise = plain.noise = 0.2
        for twin in (model, copy.deepcopy(model), model.replace()):
            torch.testing.assert_close(ends(twin, engine="fused"), ends(plain))
    other = parametrize.register_parametrization(Morin(), "noise", Exp())
    other.load_state_dict(model.state_dict())
    assert other.describe() == model.describe()
    parametrize.remove_parametrizations(model, "noise")
    assert (type(model), model.noise.item()) == (Morin, pytest.approx(0.2))


@pytest.mark.parametrize("hold", [list, np.array, torch.tensor, lambda values: nn.Buffer(torch.tensor(values))])
def test_two_models_of_one_class_do_not_share_a_compiled_constant(hold):
    class Boosted(Vicsek):
        def update(self, i, sums, noise):
            return super().update(i, sums, noise)._replace(speed=float(self.boosts[0]))

    for boost in (2.0, 3.0):
        model = Boosted()
        model.boosts = hold([boost])
        assert ts.simulate(model, SPACE, ts.start.random(model, SPACE, 4), 1, engine="fused").speed.max() == boost
