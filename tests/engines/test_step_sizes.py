"""Steps that float32 spoils, and steps that are longer than the arena, get a warning. No others do."""

import warnings

import pytest
import torch

import torchswarm as ts
from torchswarm import ops
from torchswarm.models import Move, fields

SMALL, LONG = "Steps are too small for float32", "A step is longer than the arena"
pytestmark = pytest.mark.filterwarnings(f"error:{SMALL}", f"error:{LONG}")
each_engine = pytest.mark.parametrize("engine", ["fused", "tensor"])


class Drifter(ts.models.Model):
    """Its `speed` says nothing of its steps."""

    drift = fields.quantity(1e-2)
    scatter = fields.quantity(0.0)
    rotation = fields.quantity(0.0)
    alignment = fields.quantity(0.0)
    radius = fields.radius(0.4)

    def pair(self, i, j, d):
        return (i.direction.cross(j.direction) * self.within(d, self.radius),)

    def update(self, i, sums, noise):
        spin = self.rotation if i.dimensions == 2 else ops.Vector(0.0, 0.0, 1.0) * self.rotation
        step = i.direction * self.drift + noise.vector() * self.scatter
        return Move(step, spin + sums[0] * self.alignment, 1.0)


def straight(step, **values):
    return ts.models.Steering(speed=step, dt=1, noise=0, alignment=0, attraction=0, repulsion=0, **values)


def distances(model, space, start, steps, **options):
    path = ts.simulate(model, space, start, steps + 1, **options).unwrapped()
    return (path[:, -1] - path[:, 0]).norm(dim=-1)


@each_engine
@pytest.mark.parametrize("model", [straight(1e-5), Drifter(drift=1e-5)], ids=["ours", "own"])
@pytest.mark.parametrize("space", [ts.Periodic(1000), ts.Periodic(177, 3), ts.Circle(20, (5e3, 0))], ids=repr)
def test_small_steps_get_a_warning_whose_remedy_works(model, space, engine):
    start = ts.start.random(model, space, 20)
    with pytest.warns(UserWarning, match=f"{SMALL}.*float64"):
        assert (distances(model, space, start, 10, engine=engine) / 1e-4 - 1).abs().max() > 0.1
    found = distances(model, space, start.to(dtype=torch.float64), 10, engine=engine)
    torch.testing.assert_close(found, torch.full_like(found, 1e-4), rtol=1e-6, atol=0)


def test_a_swarm_that_drifts_far_gets_the_warning_once_it_is_there():
    start = ts.State.of([[0.0, 0.0]], 0.3)
    assert distances(straight(0.01), ts.Open(), start, 1000).item() == pytest.approx(10, rel=1e-4)
    with pytest.warns(UserWarning, match=SMALL) as caught:
        ts.simulate(straight(0.01), ts.Open(), start, 400_000, 400_000)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "values",
    [{"speed": [1, 1e-5]}, {"species": {"a": 9, "b": 1}, "speed_b": 1e-5}, {"speed_each": [1e-5] + [1] * 19}],
    ids=["replica", "species", "individual"],
)
def test_slow_particles_are_not_hidden_by_fast_ones(values):
    model, space = straight(1).replace(**values), ts.Periodic(1000)
    with pytest.warns(UserWarning, match=SMALL):
        ts.simulate(model, space, ts.start.random(model, space, 20, 2), 5)


def test_every_entry_point_warns(cli, tmp_path):
    model, space = straight(1e-5), ts.Periodic(1000)
    settings = {"space": space, "particles": 8, "replicas": 1, "warmup_steps": 0, "steps": 10, "observables": ["speed"]}
    start, slower = ts.start.random(model, space, 8), {"speed": ts.schedules.quench(1e-5, at=5)}
    for call in (
        lambda: next(ts.stream(model, space, start, 10, frames=2)),
        lambda: ts.simulate(straight(1), space, start, 10, schedule=slower),
        lambda: ts.run_simulation(model, **settings),
        lambda: ts.sweep(model, {"model.speed": [1, 1e-5]}, out=tmp_path, **settings),
        lambda: ts.sweep(model, {"model.speed": [1, 1e-5]}, out=tmp_path, resume=True, **settings),  # runs nothing
        lambda: torch.func.grad(lambda step: distances(straight(step), space, start, 2).sum())(torch.tensor(1e-5)),
    ):
        with pytest.warns(UserWarning, match=SMALL):
            call()
    assert ts.run_simulation(model, dtype="float64", **settings).run.position.dtype == torch.float64


def test_noise_that_is_wider_than_the_rounding_keeps_a_small_drift_and_gets_no_warning():
    model, space = Drifter(drift=1e-5, scatter=1e-3), ts.Periodic(1000)
    start = ts.start.random(model, space, 500)
    single, double = (ts.simulate(model, space, one, 400, 400) for one in (start, start.to(dtype=torch.float64)))
    lost = ((single.unwrapped() - double.unwrapped())[:, 0] * start.direction).sum(-1).mean()
    assert abs(lost) < 0.01 * 400 * 1e-5


@each_engine
@pytest.mark.parametrize("alignment", [0, 1e-2])
@pytest.mark.parametrize("heading", [2.5, [0.6, 0.8, 0.0]], ids=["2D", "3D"])
def test_small_turns_get_a_warning_whose_remedy_works(heading, alignment, engine):
    model, position = Drifter(rotation=1e-8, alignment=alignment), 0.1 * torch.eye(2 if heading == 2.5 else 3)

    def turned(start):
        final = ts.simulate(model, ts.Open(), start, 20, engine=engine).final
        return (final.direction - start.direction).norm(dim=-1).mean().item() / 20e-8

    with pytest.warns(UserWarning, match=f"{SMALL}: headings turn by about 1e-08"):
        assert abs(turned(ts.State.of(position, heading)) - 1) > 0.1
    assert turned(ts.State.of(position.double(), heading)) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("model", [ts.models.CuckerSmale(), ts.models.Steering(noise=0, attraction=0, repulsion=0)])
def test_a_flock_whose_headings_have_settled_gets_no_warning(model, dimensions):
    space = ts.Periodic(16.5, dimensions)
    state = ts.start.cluster(model, space, 8, 4, seed=2)
    state = state.replace(speed=state.speed + 1, heading=ts.State.of(state.position, state.heading / 4 + 2).heading)
    for steps in (3000, 100, 1):
        state = ts.simulate(model, space, state, steps, steps).final
    assert state.turn.abs().max() < 1e-6


@pytest.mark.parametrize("name", ts.presets())
def test_the_beginning_of_a_preset_gets_no_warning(name):
    config = ts.load_config(name, ["replicas=1"])
    model = config.build_model()
    ts.simulate(model, config.space.build(), config.build_start(model), 2, engine="tensor")


ARENAS = [
    *(ts.Periodic(1), ts.Periodic((50, 50, 1)), ts.Channel((50, 1)), ts.Rectangle(1), ts.Circle(1), ts.Sphere(1)),
    *(ts.Ring(5, 4), ts.Polygon([[0, 0], [1, 0], [0, 1]])),
]


@pytest.mark.parametrize("space", ARENAS, ids=repr)
def test_a_step_that_is_longer_than_the_arena_gets_a_warning(space):
    for make in (lambda step: ts.models.Vicsek(speed=step, radius=0.1), lambda step: Drifter(drift=step)):
        start = ts.start.random(make(1), space, 4, dtype=torch.float64)
        for step in (0.01, 0.5):
            ts.simulate(make(step), space, start, 2, engine="tensor")
        with pytest.warns(UserWarning, match=f"{LONG}: a particle goes about 2.5 .* Lower dt"):
            ts.simulate(make(2.5), space, start, 2, engine="tensor")


def test_one_category_silences_both():
    model, space = straight([1e-5, 2e3]), ts.Periodic(1000)
    with warnings.catch_warnings(record=True, action="always") as caught:
        ts.simulate(model, space, ts.start.random(model, space, 8, 2), 2)
    assert [one.category for one in caught] == [ts.StepSizeWarning] * 2
