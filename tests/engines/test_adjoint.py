"""The fused engine's gradients. The tensor engine is the reference, and test_gradients.py holds that to differences."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from swarms import CASES, IN_3D, OTHERS, slopes, swarm

import torchswarm as ts
from torchswarm import ops
from torchswarm.engines.fused import engine as fused
from torchswarm.models import Move, SheaStark, Steering, Tabulated, Vicsek, fields
from torchswarm.models.base.step import rows_of

pytestmark = pytest.mark.filterwarnings("ignore:.*has no gradient in the exact model")
QUICK = ("gregoire", "shea_stark", "steering-species", "tabulated-bearings", "vicsek-nearest-rods", "inertial_spin-3d")
SMOOTHED = {name for name in CASES | IN_3D | OTHERS if "-" in name} - {
    "couzin-3d",
    "shea_stark-3d",
}  # whose boxes are tight


def assert_agree(*case, **how):
    ours, theirs = (slopes(*case, engine=engine, **how) for engine in ("fused", "tensor"))
    for name, slope in theirs.items():
        assert (ours[name] - slope).abs().max() <= 1e-9 * slope.abs().max() + 1e-12, name
    assert theirs["position"].any() and theirs["heading"].any()
    return ours


def assert_same_bits(one, other):
    assert [name for name in one if not torch.equal(one[name], other[name])] == []


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES | IN_3D | OTHERS]
)
def test_every_model_has_the_gradient_of_the_tensor_engine(name):
    model, space, state = swarm(name)
    assert_agree(model.replace(smoothing=0.2 * (name in SMOOTHED)), space, state, 7, 3, checkpoint_every=4)


def test_across_new_lists_and_periodic_edges():
    model, space = SheaStark(torque=0.0, epsilon=1.0, dt=1e-4, peclet=30), ts.Periodic(31)
    state = ts.start.lattice(model, space, 300, dtype=torch.float64)
    assert fused.FusedEngine(model, space, state, 1).setting.search == fused.loop.LISTED
    run = ts.simulate(model, space, state, 500, 500)
    assert run.image.any() and (run.unwrapped()[:, 0] - state.position).norm(dim=-1).max() > 1  # several skins
    assert_agree(model, space, state, 500, 100, learn=["peclet", "epsilon"], checkpoint_every=200)


def test_values_by_replica_by_particle_and_by_schedule():
    model, space, state = swarm("tabulated")
    tables = model.attraction[None, :, None] * torch.tensor([1.0, -0.5])[:, None, None]
    model = model.replace(attraction=tables, noise=[0.1, 0.3], speed_each=torch.linspace(0.5, 2, 40))
    found = assert_agree(model, space, state, 6, 2)
    assert [found[name].shape for name in ("attraction", "noise", "speed_each")] == [(2, 7, 1), (2,), (40,)]

    def by_schedule(engine):
        ends = torch.tensor([0.1, 0.6], dtype=torch.float64, requires_grad=True)
        schedule = {"noise": ts.schedules.ramp(*ends, steps=6, stairs=3)}
        run = ts.simulate(model, space, state, 6, schedule=schedule, engine=engine)
        return torch.autograd.grad(run.position.sin().sum(), ends)[0]

    torch.testing.assert_close(by_schedule("fused"), by_schedule("tensor"), rtol=1e-9, atol=0)


def test_a_path_has_a_gradient():
    model, space, state = swarm("steering")

    def by_path(engine):
        points = torch.tensor([[0.0, 0], [0.2, 0.1], [0.3, 0.3]], dtype=torch.float64, requires_grad=True)
        run = ts.simulate(model, space, state, 6, paths=ts.Paths(points, 0.15), engine=engine)
        return torch.autograd.grad(run.position[:, :, 1:].sin().sum(), points)[0]

    assert by_path("fused").all()
    torch.testing.assert_close(by_path("fused"), by_path("tensor"), rtol=1e-9, atol=0)


class Odd(ts.models.Model):
    """Every operation that a law may use, and the neighbour's own parameters."""

    radius, gain, power = fields.radius(2.0), fields.quantity(0.7), fields.quantity(1.5)
    mood = fields.variable(0.3)

    def pair(self, i, j, d):
        wave = ops.tanh(d.distance % 0.7) + 2.0**j.mood + d.distance**self.power - abs(ops.sin(j.heading - i.heading))
        weight = ops.log(1.0 + d.squared**1.5) / (self.of(j).gain + i.speed**2) * ops.sign(j.turn)
        return d.direction * weight, ops.limited(wave, 2.0), d.squared < 1.0, 1.0

    def update(self, i, sums, noise):
        push, wave, close, count = sums
        turn = 0.1 * (i.direction.angle_to(push) + ops.mean(wave, count) + noise.normal() * self.gain)
        return Move(i.turned(turn) * 0.1, turn, 1.0 - 0.1 * close, mood=ops.exp(-i.mood) - ops.floor(wave) * 0.1)


def test_a_users_law_needs_no_line_for_it():
    model, space = Odd(gain_each=torch.linspace(0.5, 1, 30)), ts.Periodic(6)
    state = ts.simulate(model, space, ts.start.random(model, space, 30, dtype=torch.float64), 2).final
    found = assert_agree(model, space, state, 4, 1)
    assert all(found[name].any() for name in ("gain_each", "power", "mood", "speed"))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(QUICK[1:5]), st.integers(0, 9), st.integers(1, 3), st.integers(0, 2))
def test_no_bit_depends_on_checkpoints_threads_or_the_batch(name, checkpoint_every, threads, replica):
    model, space, state = swarm(name, replicas=3)
    model = model.replace(smoothing=0.2 * (name in SMOOTHED))
    alone = slopes(model, space, state[replica], 9, 2, threads=1, checkpoint_every=0)
    wide = {key: value.expand(3) for key, value in model.values().items() if key != "dt"}
    wide |= {key: value.reshape(1, len(value), -1).expand(3, -1, -1) for key, value in model.tables().items()}
    among = slopes(model.replace(**wide), space, state, 9, 2, threads=threads, checkpoint_every=checkpoint_every)
    assert_same_bits(alone, {key: slope[replica].reshape(alone[key].shape) for key, slope in among.items()})


@pytest.mark.parametrize(
    "model",
    [
        SheaStark(radius=2.5),
        Tabulated(radius=2),
        ts.models.Vicsek(neighbors="nearest"),
        ts.models.Vicsek(neighbors="voronoi"),
        ts.models.CuckerSmale(),
    ],
    ids=["listed", "tiled", "nearest", "voronoi", "all_pairs"],
)
def test_no_bit_depends_on_a_team_of_threads_or_on_the_order_in_memory(model, monkeypatch):
    space = ts.Periodic(30)
    state = ts.start.lattice(model, space, 500, dtype=torch.float64)
    plain = slopes(model, space, state, 12, 5, threads=1)
    monkeypatch.setattr(fused, "PER_THREAD", 100)
    monkeypatch.setattr(fused, "SHUFFLE", dict.fromkeys(fused.SHUFFLE, 0))
    assert_same_bits(plain, slopes(model, space, state, 12, 5, threads=3, checkpoint_every=5))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name in CASES | IN_3D
        if "shea" not in name
    ],
)
def test_coincident_and_lone_particles_have_finite_gradients(name):
    model, space, state = swarm(name)
    model, position = model.replace(smoothing=0.2 * (name in SMOOTHED)), state.position.clone()
    position[:, 1:3] = position[:, :1]
    crowd = state.replace(position=position)
    lone = state.with_fields([field[:, :1] for field in state.fields()])
    for one in (crowd, lone) if not model.species else (crowd,):
        assert all(slope.isfinite().all() for slope in slopes(model, space, one, 3, 1).values())


def test_coincident_disks_have_finite_gradients():
    state = ts.State.of(torch.ones(1, 2, 2, dtype=torch.float64), [0.0, 1.0])
    assert all(slope.isfinite().all() for slope in slopes(SheaStark(), ts.Periodic(9), state, 1, 1).values())


def test_a_blow_up_keeps_its_frames_and_their_gradient():
    model = ts.models.NewmanSayama(dt=0.5, mass=0.3).learn("mass")
    with pytest.raises(ts.BlowUpError) as caught:
        ts.simulate(model, ts.Open(), ts.start.random(model, ts.Open(), 5, dtype=torch.float64), 40, checkpoint_every=2)
    assert 2 < caught.value.run.frames < 40
    assert torch.autograd.grad(caught.value.run.position[:, 0].sum(), model.mass)[0] != 0


def test_auto_takes_the_fused_engine_and_keeps_only_checkpoints():
    model, space, saved = Vicsek().learn("noise"), ts.Periodic(8), []
    state = ts.start.random(model, space, 100)
    with torch.autograd.graph.saved_tensors_hooks(lambda one: saved.append(one.numel()) or one, lambda one: one):
        ts.simulate(model, space, state, 900, 900, checkpoint_every=30)
    assert 30 * 700 <= sum(saved) < 40 * 700  # a state has seven rows


def test_the_released_way_to_run_rows_still_fills_its_frames():
    model, space, state = swarm("vicsek")
    start, frames = torch.stack(rows_of(state), 1).double(), torch.empty(2, 2, 7, 40, dtype=torch.float64)
    assert fused.FusedEngine(model, space, state, 1).run(state, start, 4, [2], frames) == [4, 4]
    assert torch.equal(frames[:, :, :2].transpose(2, 3), ts.simulate(model, space, state, 4, 2).position)


def test_float32_agrees_to_its_precision():
    model, space = Steering(smoothing=0.3), ts.Circle(5)
    state = ts.start.random(model, space, 20, dtype=torch.float64)
    single, double = (slopes(model, space, state.to(dtype=dtype), 5, 5) for dtype in (torch.float32, torch.float64))
    torch.testing.assert_close(single, double, rtol=2e-3, atol=2e-4, check_dtype=False)
