import cmath
import math
from types import SimpleNamespace

import papers
import pytest
import torch
from scipy.optimize import brentq
from swarms import CASES, MODELS, swarm

import torchswarm as ts
from torchswarm.models import Gregoire, Morin, NewmanSayama, SheaStark, Steering, Vicsek
from torchswarm.models.shea_stark import CONTACT
from torchswarm.noise import uniforms

ENGINES = ["fused", "tensor"]


def walls_of(space):
    """For a point, the distance to each wall and the angle of its inward normal."""
    if isinstance(space, ts.Circle):
        center = complex(*space.center)
        return lambda x: [(space.radius - abs(x - center), cmath.phase(center - x))]
    (width, height), pi = space.size, math.pi
    return lambda x: [(x.real, 0), (width - x.real, pi), (x.imag, pi / 2), (height - x.imag, -pi / 2)]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", [name for name in CASES if "tabulated" not in name])  # which test_tables.py takes
def test_one_step_equals_a_double_loop_from_the_paper(name, engine):
    model, space, state = swarm(name)
    run = ts.simulate(model, space, state, 1, engine=engine)
    before = SimpleNamespace(
        x=[complex(*point) for point in state.position[1].tolist()],
        theta=state.heading[1].tolist(),
        speed=state.speed[1].tolist(),
        turn=state.turn[1].tolist(),
        box=space.size if isinstance(space, ts.Periodic) else None,
        walls=walls_of(space),
    )
    draws = torch.stack(uniforms(state.seed[1], state.replica[1], torch.arange(40), state.step, 0, state.heading), 1)
    moved, compared = space.separation(state.position[1], run.position[1, 0]), 0
    for i in range(40):
        step, theta = getattr(papers, model.name)(SimpleNamespace(**model.describe()), before, i, draws[i].tolist())
        if model.name == "steering" and min(before.walls(before.x[i] + step))[0] < 0:
            continue  # a bounce: see test_space
        assert complex(*moved[i]) == pytest.approx(step, abs=1e-12)
        assert complex(*run.direction[1, 0, i]) == pytest.approx(papers.unit(theta), abs=1e-12)
        compared += 1
    assert compared > 35


@pytest.mark.parametrize("name", [name for name, (model, _) in CASES.items() if model.reach() or model.blind_angle])
def test_the_smoothed_model_tends_to_the_exact_one(name):
    model, space, state = swarm(name)

    def headings(smoothing):
        return ts.simulate(model.replace(smoothing=smoothing), space, state, 1, engine="tensor").direction

    errors = [(headings(smoothing) - headings(0)).norm(dim=-1).mean().item() for smoothing in (0.4, 0.04, 1e-7)]
    assert errors[0] > 2 * errors[1] >= errors[2]
    assert errors[2] < 1e-12


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", MODELS)
def test_a_swarm_that_is_shifted_across_the_edge_and_turned_gives_the_same_step(name, engine):
    model, space, state = swarm(name)
    state = ts.start.random(model, space := ts.Periodic(20 if name == "steering" else 9), 40, 2, 5, torch.float64)
    quarter = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)
    other = state.replace(position=state.position @ quarter + 3.7, heading=state.heading + math.pi / 2)
    model = model if name == "shea_stark" else model.replace(noise=0)  # a noisy direction would not turn along
    first, second = (ts.simulate(model, space, start, 1, engine=engine) for start in (state, other))
    torch.testing.assert_close(second.direction, first.direction @ quarter, atol=1e-11, rtol=0)
    if name != "shea_stark":
        assert space.separation(second.position, first.position @ quarter + 3.7).abs().max() < 1e-11


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("smoothing", [0, 0.2])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:.*no gradient in the exact model")
def test_coincident_opposed_and_lone_particles_give_finite_values_and_gradients(name, smoothing, dtype):
    model = CASES[name][0].replace(smoothing=smoothing)
    model = model if name == "shea_stark" else model.replace(noise=0)
    model.learn(*(key for key in model.values() if key != "dt"))
    position = torch.tensor([[[1, 1], [1, 1], [40, 40.0]]], dtype=dtype, requires_grad=True)
    heading = torch.tensor([[0, math.pi, 1]], dtype=dtype, requires_grad=True)
    state = ts.State.of(position, heading)
    run = ts.simulate(model, ts.Open(), state, 1)
    (run.position.sum() + run.velocity.sum()).backward()
    gradients = [tensor.grad for tensor in (position, heading, *model.parameters()) if tensor.grad is not None]
    assert all(tensor.isfinite().all() for tensor in (run.position, run.velocity, *gradients))
    if not smoothing and dtype == torch.float64:
        with torch.no_grad():
            torch.testing.assert_close(ts.simulate(model, ts.Open(), state, 1, engine="fused").velocity, run.velocity)


def test_free_particle_msd_matches_theory():
    model = SheaStark(torque=0, epsilon=0, peclet=6, dt=2e-3)
    run = ts.simulate(model, ts.Periodic(500), state := ts.start.random(model, ts.Periodic(500), 4000, 2), 1000, 100)
    squares = (run.unwrapped() - state.position[:, None]).square().sum(-1).transpose(0, 1).flatten(1)
    theory = 4 / 3 * run.time + 2 * 2**2 * (run.time - 1 + torch.exp(-run.time))
    assert ((squares.mean(1) - theory).abs() < 4 * squares.std(1) / math.sqrt(8000)).all()


@pytest.mark.parametrize(
    ("model", "persistence"),
    [
        (Vicsek(noise=0.3), math.sin(0.3 * math.pi) / (0.3 * math.pi)),
        (Morin(noise=5), math.exp(-5 * 0.01)),
        (Steering(noise=2), math.exp(-2 * 0.05)),
    ],
)
def test_a_lone_particle_forgets_its_heading_at_the_rate_of_its_noise(model, persistence):
    run = ts.simulate(model, ts.Open(), ts.start.random(model, ts.Open(), 1, 8), 4000)
    measured = ts.observables.measure(run, ["heading_persistence"])["heading_persistence"]
    assert abs(measured.mean - persistence) < 4 * measured.stderr < 0.01


def test_a_lone_particle_with_inertia_reaches_the_cruise_speed():
    model = NewmanSayama()
    run = ts.simulate(model, ts.Open(), ts.start.random(model, ts.Open(), 1, 3), 3000, 3000)
    torch.testing.assert_close(run.speed, torch.full_like(run.speed, math.sqrt(1.6 / 0.5)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("cohesion", [0, 1e4])
def test_the_hard_core_outweighs_everything(cohesion):
    model = Gregoire(alignment=1e4, cohesion=cohesion, noise=1e3)
    state = ts.State.of(torch.tensor([[[0, 0], [0.1, 0.0]]]), torch.zeros(1, 2))
    directions = ts.simulate(model, ts.Open(), state, 1).direction[0, 0]
    torch.testing.assert_close(directions, torch.tensor([[-1.0, 0], [1, 0]]))


@pytest.mark.parametrize(("shells", "tilt"), [(2, 0.2434), (3, 0.2589), (4, 0.2684)])
def test_a_particle_at_the_edge_of_a_hexagonal_sheet_tilts_inward(shells, tilt):
    sites = [(a + b % 2 / 2, b * math.sqrt(3) / 2) for b in range(7) for a in (0, *range(-7, 0), *range(1, 7))]
    position = CONTACT * torch.tensor([sites], dtype=torch.float64)

    def turn(angle, torque):
        heading = torch.zeros(1, len(sites), dtype=torch.float64).index_fill(1, torch.tensor(0), angle)
        model = SheaStark(torque=torque, radius=shells * CONTACT + 1e-9)
        return ts.simulate(model, ts.Open(), ts.State.of(position, heading), 1).turn_rate[0, 0, 0].item()

    assert brentq(lambda angle: turn(angle, 2) - turn(angle, 1), 0, 1) == pytest.approx(tilt, abs=5e-5)
