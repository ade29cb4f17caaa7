"""A model's own variables, and parameters that differ between its particles."""

import copy
import math
import pickle

import pandas as pd
import pytest
import torch
from scipy import stats

import torchswarm as ts
from torchswarm import ops
from torchswarm.models import Model, Move, Steering, fields

ENGINES = ["fused", "tensor"]


class Fireflies(Model):
    """Kuramoto's oscillators, which remember where they have been."""

    coupling = fields.quantity(1.0, low=-math.inf)
    frequency = fields.quantity(0.5, low=-math.inf)
    phase = fields.variable(lambda noise: noise.angle())
    way = fields.variable(kind="vector")
    age = fields.variable(3.0)

    def pair(self, i, j, d):
        return (self.coupling * ops.sin(j.phase - i.phase),)

    def update(self, i, sums, noise):
        step = i.direction * self.dt
        return Move(step, i.no_turn, 1.0, phase=i.phase + (self.frequency + sums[0]) * self.dt, way=i.way + step)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dimensions", [2, 3])
def test_two_oscillators_lock_as_adlers_equation_says(engine, dimensions):
    model, space = Fireflies(frequency_each=[0.2, 1.0], dt=0.05), ts.Open(dimensions)
    state = ts.start.random(model, space, 2, 3, dtype=torch.float64)
    final = ts.simulate(model, space, state, 400, 100, engine=engine).final
    assert final.variables["phase"].diff().sin()[:, 0].tolist() == pytest.approx([0.4] * 3, abs=1e-8)
    torch.testing.assert_close(final.variables["way"], final.position - state.position)
    assert (final.variables["age"] == 3).all()


def test_variables_and_own_parameters_have_gradients():
    state = ts.start.random(Fireflies(), ts.Open(), 3, dtype=torch.float64)

    def phases(start, each, sd):
        model = Fireflies(frequency_each=each, coupling_sd=sd)
        run = ts.simulate(model, ts.Open(), state.replace(variables={"phase": start}), 4, 2, checkpoint_every=2)
        return run.variables["phase"]

    inputs = state.variables["phase"], torch.tensor([0.1, 0.5, 0.9]).double(), torch.tensor(0.3).double()
    assert torch.autograd.gradcheck(phases, [one.clone().requires_grad_() for one in inputs])
    assert all(one.any() for one in torch.autograd.functional.jacobian(phases, inputs))


def test_variables_are_saved_resumed_exported_and_drawn(cli, tmp_path):
    settings = (
        "inertial_spin",
        "dimensions=3",
        "particles=12",
        "replicas=2",
        "run.warmup_steps=0",
        "model.speed_sd=0.02",
    )
    assert cli("simulate", *settings, "run.steps=60", "--out", tmp_path / "whole")[0] == 0
    assert cli("simulate", *settings, "run.steps=30", "--out", tmp_path / "parts")[0] == 0
    assert cli("simulate", *settings, "run.steps=60", "--out", tmp_path / "parts", "--resume")[0] == 0
    whole, parts = ts.read(tmp_path / "whole"), ts.read(tmp_path / "parts")
    assert torch.equal(whole.position, parts.position) and torch.equal(whole.variables["spin"], parts.variables["spin"])
    torch.testing.assert_close(whole.variables["spin"] / 1.25, whole.turn_rate)
    for name in ("a.csv", "a.gsd"):
        ts.export(whole[0], tmp_path / name)
        torch.testing.assert_close(ts.read(tmp_path / name).position, whole[0].position.double())
    assert pd.read_csv(tmp_path / "a.csv").spin_z.tolist() == pytest.approx(
        whole.variables["spin"][0, ..., 2].flatten()
    )
    assert whole.plot(color="spin").figure.axes[1].get_ylabel() == "length of spin"


def test_a_move_is_still_three_values_and_keeps_its_variables():
    move = Move(1, 2, 3, phase=4)._replace(turn=5)
    assert (*move, move.variables) == (1, 5, 3, {"phase": 4}) and copy.copy(move).variables == {"phase": 4}


def test_mistakes_with_variables_are_named():
    class Misspelt(Fireflies):
        def update(self, i, sums, noise):
            return Move(i.direction, i.no_turn, 1.0, phaze=i.phase)

    class Flat(Fireflies):
        def update(self, i, sums, noise):
            return Move(i.direction, i.no_turn, 1.0, way=i.phase)

    for model, words in ((Misspelt(), "Did you mean 'phase'"), (Flat(), "way is no vector")):
        with pytest.raises(ts.InputError, match=words):
            ts.simulate(model, ts.Open(), ts.start.random(model, ts.Open(), 3), 1)
    with pytest.raises(ts.InputError, match="cannot be called speed"):
        type("Twice", (Model,), {"speed": fields.variable()})


@pytest.mark.parametrize("engine", ENGINES)
def test_values_for_each_particle_act_as_species_do(engine):
    shared = {"attraction_radius": 4.0}
    species = Steering(species=["a", "b"], speed_b=2, alignment_radius_b=5, alignment_a=0, **shared)
    halves = {"speed_each": (1, 2), "alignment_radius_each": (3, 5), "alignment_each": (0, 1)}
    each = Steering(**{name: [a] * 150 + [b] * 150 for name, (a, b) in halves.items()}, **shared)
    runs = [
        ts.simulate(one, space := ts.Periodic(30), ts.start.random(one, space, 300, 2), 5, engine=engine)
        for one in (species, each)
    ]
    torch.testing.assert_close(runs[0].position, runs[1].position)


def test_a_law_sees_the_parameters_of_its_neighbour():
    class Sized(Model):
        size = fields.quantity(1.0)

        def pair(self, i, j, d):
            return (10 * self.size + self.of(j).size,)

        def update(self, i, sums, noise):
            return Move(i.direction * 0.0, i.no_turn, sums[0])

    for engine in ENGINES:
        run = ts.simulate(Sized(size_each=[1, 2]), ts.Open(), ts.State.of([[0, 0], [1, 0]], 0), 1, engine=engine)
        assert run.speed.flatten().tolist() == [12, 21]


@pytest.mark.parametrize(
    ("kind", "exact"),
    [
        ("normal", stats.norm(2, 0.3)),
        ("uniform", stats.uniform(2 - 0.3 * 3**0.5, 0.3 * 12**0.5)),
        ("lognormal", stats.lognorm(math.log(1.0225) ** 0.5, scale=2 / 1.0225**0.5)),
    ],
)
def test_drawn_values_have_their_distribution_and_depend_on_no_other_replica(kind, exact):
    model, space = Steering(speed=2, speed_sd=0.3, distributions={"speed": kind}), ts.Periodic(500)
    state = ts.start.random(model, space, 5000, 2, dtype=torch.float64)
    speeds = ts.simulate(model, space, state, 1).speed[:, 0]
    assert stats.kstest(speeds.flatten(), exact.cdf).pvalue > 1e-3
    assert torch.equal(speeds, state.speed) and not torch.equal(*speeds)
    assert torch.equal(model.drawn_for(state[1]).speed_each[0], speeds[1])


def test_a_model_with_individuals_stays_whole():
    model = Steering(speed_each=[1, 2, 3], noise_sd=0.1, distributions={"noise": "uniform"})
    (loaded := Steering(alignment_sd=1)).load_state_dict(model.state_dict())
    for twin in (loaded, pickle.loads(pickle.dumps(model)), ts.models.Steering(**model.replace()._arguments())):
        assert twin.describe() == model.describe()


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"speed_each": [1, 2]}, "Give 3 values"),
        ({"speed_each": 1}, "a number for each particle"),
        ({"speed_each": [1, 2, -3]}, "at least 0"),
        ({"speed": [1, 2, 3]}, "go in speed_each"),
        ({"speed_sd": 9, "distributions": {"speed": "normal"}}, "Lower speed_sd"),
        ({"distributions": {"speed": "normal"}}, "no speed_sd"),
        ({"speed_each": [1, 2, 3], "speed_sd": 1}, "no speed_each"),
        ({"attraction_radius_each": [1, 2, 30]}, "half the periodic box"),
        ({"dt_each": [1, 2, 3]}, "unknown"),
    ],
)
def test_values_that_cannot_be_are_refused(values, words):
    with pytest.raises(ts.InputError, match=words):
        ts.simulate(Steering(**values), ts.Periodic(20), ts.State.of(torch.rand(4, 3, 2), 0.0), 1)
