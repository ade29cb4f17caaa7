import cmath
import math
from types import SimpleNamespace

import pytest
import torch
from swarms import EVERY_PART, swarm

import torchswarm as ts
from torchswarm.models import Animal
from torchswarm.noise import uniforms

ALONE = {"alignment": 0, "attraction": 0, "repulsion": 0, "attraction_radius": 1, "alignment_radius": 1}


@pytest.mark.parametrize("engine", ["fused", "tensor"])
@pytest.mark.parametrize("name", ["steering", "steering-3d"])
def test_with_every_part_off_it_is_steering(name, engine):
    model, space, state = swarm(name)
    animal = Animal(**{key: value for key, value in model.describe().items() if key != "name"})
    runs = [ts.simulate(one, space, state, 20, engine=engine) for one in (model, animal)]
    assert torch.equal(runs[0].position, runs[1].position)


def plain_step(p, x, theta, speed, turn, i, draws, tank):
    """The turn and the speed of animal i, from the equations."""
    typical = p.speed * math.exp(-(p.speed_scatter**2) / 2)
    pace, torque, aim = math.log(speed[i] / typical) if speed[i] else 0.0, 0.0, 0.0
    terms = {"alignment": p.speed_matching, "attraction": p.catch_up, "repulsion": -p.braking}
    for name, drive in terms.items():
        radius = getattr(p, f"{name}_radius")
        near = [j for j in range(len(x)) if j != i and abs(x[j] - x[i]) <= radius]
        for j in near:
            bearing = cmath.phase(x[j] - x[i]) - theta[i]
            weight = (1 + p.front_bias * math.cos(bearing)) * math.exp(-p.falloff * abs(x[j] - x[i]) / radius)
            angle = {"alignment": theta[j] - theta[i], "attraction": bearing, "repulsion": -bearing}[name]
            torque += getattr(p, name) * weight * math.sin(angle) / len(near)
            faster = 2 * (speed[j] - speed[i]) / (speed[j] + speed[i] or 1)
            aim += drive * (faster if name == "alignment" else math.cos(bearing)) / len(near)
    inward = cmath.phase(-x[i]) - theta[i]
    if tank - abs(x[i]) > p.wall_range:
        torque -= p.wall_attraction * math.sin(inward)
    else:
        torque += (p.wall_avoidance - p.wall_following * math.cos(inward)) * math.sin(inward)
        aim += p.wall_braking * math.cos(inward) - p.wall_slowing
    torque += p.turn_bias + p.taxis_y * math.cos(theta[i]) - p.taxis_x * math.sin(theta[i])
    normals = cmath.rect(math.sqrt(-2 * math.log(draws[0])), math.tau * (draws[1] - 0.5))
    kick = math.sqrt(2 * p.noise * math.exp(p.noise_exponent * pace) * p.dt) * normals.real
    kept = math.exp(-p.dt / p.turn_memory)
    new_turn = kept * turn[i] + (1 - kept) * (torque * math.exp(p.torque_exponent * pace) * p.dt + kick)
    kept = math.exp(-p.dt / p.speed_memory)
    bursts, stops, resumes = (1 - math.exp(-rate * p.dt) for rate in (p.burst_rate, p.pause_rate, p.resume_rate))
    pace = kept * pace + (1 - kept) * aim + p.speed_scatter * math.sqrt(1 - kept**2) * normals.imag
    pace += p.burst_size * ((draws[2] <= bursts) - bursts)
    return new_turn, typical * math.exp(pace) * (draws[3] > stops if speed[i] else draws[4] <= resumes)


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_one_step_equals_a_plain_loop(engine):
    model, space, state = swarm("animal-2d")
    after = ts.simulate(model, space, state, 1, engine=engine).final
    keys = state.seed[1], state.replica[1], torch.arange(40), state.step
    draws = torch.stack([one for stream in (0, 1) for one in uniforms(*keys, stream, state.heading)], 1).tolist()
    before = (
        [complex(*point) for point in state.position[1].tolist()],
        *(field[1].tolist() for field in (state.heading, state.speed, state.turn)),
    )
    assert 2 < (state.speed[1] == 0).sum() < 30
    for i in range(40):
        expected = plain_step(SimpleNamespace(**model.describe()), *before, i, draws[i], space.radius)
        assert (after.turn[1, i].item(), after.speed[1, i].item()) == pytest.approx(expected, abs=1e-12)


def test_a_level_swarm_in_3d_moves_as_in_the_plane():
    model = Animal(**EVERY_PART | {"speed_scatter": 0, "burst_size": 0, "pause_rate": 0}, noise=0)
    flat = ts.start.random(model, ts.Circle(5), 30, 1, 1, torch.float64)
    level = ts.State.of(*(torch.nn.functional.pad(one, (0, 1)) for one in (flat.position, flat.direction)), flat.speed)
    planar, solid = ts.simulate(model, ts.Circle(5), flat, 30), ts.simulate(model, ts.Sphere(5), level, 30)
    torch.testing.assert_close(solid.position[..., :2], planar.position, atol=1e-8, rtol=0)


def lone(dimensions=2, **values):
    model, space = Animal(**ALONE, **values), ts.Periodic(2000, dimensions)
    return ts.simulate(model, space, ts.start.random(model, space, 2000, seed=1), 400, 10, warmup_steps=200)


def test_a_lone_animals_speed_has_the_stated_mean_scatter_and_memory():
    speed = lone(speed=2, speed_scatter=0.5, speed_memory=0.8).speed[0]
    pace = speed.log() - speed.log().mean()
    assert speed.mean() == pytest.approx(2, rel=0.015)
    assert pace.std() == pytest.approx(0.5, rel=0.015)
    assert (pace[1:] * pace[:-1]).mean() / pace.var() == pytest.approx(math.exp(-0.5 / 0.8), abs=0.015)


def test_the_share_of_rest_is_that_of_the_two_rates():
    assert (lone(pause_rate=0.3, resume_rate=0.9).speed == 0).float().mean() == pytest.approx(0.25, abs=0.015)


@pytest.mark.parametrize("lag", [1, 4])
def test_headings_decorrelate_as_those_of_the_persistent_turning_walker(lag):
    """Gautrais et al., J. Math. Biol. 58, 429 (2009)."""
    time, run = 0.5 * lag, lone(noise=0.6, turn_memory=0.7)
    expected = math.exp(-0.6 * (time - 0.7 * (1 - math.exp(-time / 0.7))))
    assert (run.direction[:, lag:] * run.direction[:, :-lag]).sum(-1).mean() == pytest.approx(expected, abs=0.01)
