import itertools
import math
from types import SimpleNamespace

import in_space
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from swarms import IN_3D, OTHERS, swarm

import torchswarm as ts
from torchswarm import observables as o
from torchswarm.models import Couzin, Gregoire, InertialSpin, Morin, Move, Steering, Vicsek
from torchswarm.noise import uniforms
from torchswarm.ops import Vector

ENGINES = ["fused", "tensor"]
vectors = st.tuples(*[st.floats(-2, 2)] * 3).filter(lambda v: np.linalg.norm(v) > 0.1)


@given(vectors, vectors, st.sampled_from([None, 1.0, -1.0]), st.sampled_from([torch.float32, torch.float64]))
def test_a_turn_is_scipys_rotation_and_angle_to_finds_it_even_for_a_reversal(start, turn, in_line, dtype):
    u = Vector.of(torch.tensor(start, dtype=dtype)).unit()
    end = u.turned(Vector.of(torch.tensor(turn, dtype=dtype)))
    np.testing.assert_allclose(end.tensor(), Rotation.from_rotvec(turn).apply(u.tensor().double()), atol=3e-6)
    end = end if in_line is None else u * (3 * in_line)
    np.testing.assert_allclose(u.turned(u.angle_to(end)).tensor(), end.unit().tensor(), atol=3e-6)


@pytest.mark.parametrize("name", [name for name in IN_3D if "tabulated" not in name])  # which test_tables.py takes
def test_one_step_on_each_engine_equals_a_plain_loop(name):
    model, space, state = swarm(name, particles=30)
    rows = {"x": state.position, "u": state.heading, "speed": state.speed} | dict(state.variables)
    before = SimpleNamespace(**{key: one[1].numpy() for key, one in rows.items()})
    before.box = np.array(space.size) if isinstance(space, ts.Periodic) else None
    before.center, before.radius = np.array(space.center), space.size[0] / 2
    keys = state.seed[1], state.replica[1], torch.arange(30), state.step
    draws = torch.stack([*uniforms(*keys, 0, state.speed), *uniforms(*keys, 1, state.speed)], 1)
    law, p = getattr(in_space, model.name), SimpleNamespace(**model.describe())
    step, heading = map(np.array, zip(*(law(p, before, i, iter(draws[i].tolist())) for i in range(30)), strict=True))
    wall = space.wall(Vector.of(state.position[1] + torch.from_numpy(step)))
    free = np.ones(30, bool) if wall is None else wall.distance.numpy() > 0
    assert free.sum() > 25
    for engine in ENGINES:
        run = ts.simulate(model, space, state, 1, engine=engine)
        moved = space.separation(state.position[1], run.position[1, 0]).numpy()
        np.testing.assert_allclose(moved[free], step[free], atol=1e-11)
        np.testing.assert_allclose(run.direction[1, 0].numpy()[free], heading[free], atol=1e-11)


@pytest.mark.parametrize("name", [*(name for name in IN_3D if "nearest" not in name), "inertial_spin-2d"])
def test_each_model_passes_the_checker_under_random_rotations(name):
    model, space = (IN_3D | OTHERS)[name]
    space = ts.Periodic(12, 3) if isinstance(space, ts.Periodic) else space  # with room for the smoothed ranges
    assert len(ts.check_model(model, space, particles=16)) == 5


def test_the_checker_sees_a_pull_along_z():
    class Diving(Steering):
        def update(self, i, sums, noise):
            return self.steer(i, i.direction.cross(Vector(0.0, 0.0, -1.0)), noise)

    with pytest.raises(ts.InputError, match="rotation: It is broken"):
        ts.check_model(Diving(), ts.Open(3), 8, skip=["engines", "gradients"])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_free_particle_forgets_its_heading_and_diffuses_as_the_closed_forms_say(engine):
    model, space = Steering(noise=1.0, dt=0.02), ts.Open(3)
    state = ts.start.random(model, space, 1, 20_000 if engine == "tensor" else 4000, dtype=torch.float64)
    if engine == "fused":  # as one swarm, in which nobody is near
        model = model.replace(alignment=0, attraction=0, repulsion=0)
        state = ts.State.of(100 * torch.cartesian_prod(*[torch.arange(30.0, dtype=torch.float64)] * 3), [1, 2, 3])
    run = ts.simulate(model, space, state, 100, 25, engine=engine)
    for frame, t in enumerate(run.time.tolist()):
        cosines = (run.direction[:, frame] * state.direction).sum(-1).flatten()
        squares = (run.position[:, frame] - state.position).square().sum(-1).flatten()
        for values, exact in ((cosines, math.exp(-2 * t)), (squares, t - (1 - math.exp(-2 * t)) / 2)):
            assert abs(values.mean() - exact) < 4 * values.std() / len(values) ** 0.5


@pytest.mark.parametrize("kind", ["angular", "vectorial"])
def test_all_to_all_vicsek_follows_its_closed_forms(kind):
    noises = [0.2, 0.4, 0.6, 0.75]
    model, space = Vicsek(radius=None, noise=noises, noise_kind=kind), ts.Periodic(5, 3)
    run = ts.simulate(model, space, ts.start.aligned(model, space, 1000, 4), 40, warmup_steps=40)
    if kind == "angular":
        exact = [1 - noise for noise in noises]
    else:  # beyond 2/3 there is no order, and 1000 random headings leave about 0.05
        exact = [*(brentq(lambda m, n=n: 3 * m * m * (1 - m) - n * n, 2 / 3, 1) for n in noises[:3]), 0.05]
    assert o.polarization(run).mean(1).tolist() == pytest.approx(exact, abs=0.015 + 0.025 * (kind == "vectorial"))
    assert o.polarization(run).mean(1)[:3].tolist() == pytest.approx(exact[:3], abs=0.015)


def wave_front(coupling):
    """When a turn reaches each slab of a long flock on a cubic lattice, after a kick to the first."""
    model, space = InertialSpin(coupling=coupling, inertia=1.25, friction=0.001, noise=0), ts.Periodic((200, 3, 3))
    position = torch.cartesian_prod(*map(torch.arange, (200.0, 3.0, 3.0))).double()
    spin = (position[:, :1] == 0) * torch.tensor([0.0, 0.0, 0.02])
    run = ts.simulate(model, space, ts.State.of(position, [1, 0, 0], spin=spin), round(2000 / coupling**0.5), 2)
    turned = run.direction[0, :, 9 * 10 : 9 * 70 : 9, 1]
    return np.arange(10, 70), run.time[(turned > turned[-1, 0] / 2).int().argmax(0)].numpy()


@pytest.mark.slow
def test_a_turn_crosses_an_inertial_flock_at_a_constant_speed_that_grows_as_the_root_of_the_coupling():
    for coupling in (1.0, 4.0, 16.0):
        distance, time = wave_front(coupling)
        assert np.polyfit(np.log(time), np.log(distance), 1)[0] == pytest.approx(1, abs=0.05)
        assert np.polyfit(time, distance, 1)[0] == pytest.approx((coupling / 1.25) ** 0.5, rel=0.03)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_spin_of_a_lone_bird_has_the_temperature_of_its_noise(dimensions):
    model, space = InertialSpin(coupling=0, noise=0.3, friction=1, dt=0.02), ts.Open(dimensions)
    run = ts.simulate(model, space, ts.start.random(model, space, 300), 2000, 100, warmup_steps=300)
    assert run.variables["spin"].square().sum() / 6000 == pytest.approx((dimensions - 1) * 1.25 * 0.3, rel=0.07)


@pytest.mark.validate
def test_couzins_swarm_torus_and_parallel_group_appear_with_hysteresis():
    radii, found = [1, 2, 3, 4, 4.5, 5, 5.5, 6, 7, 8, 10], []
    state = ts.start.cluster(Couzin(), ts.Open(3), 100, 16)
    for radius in [*radii, *radii[-2::-1]]:
        model = Couzin(orientation_radius=radius, attraction_radius=radius + 14)
        run = ts.simulate(model, ts.Open(3), state, 500, 10, warmup_steps=1500)
        state, states = run.final, o.classify(run, "couzin")
        found.append(max(states, key=states.count))
        print(f"{radius}: {o.polarization(run).mean():.2f}, {o.angular_momentum(run).mean():.2f}, {found[-1]}")
    up, down = found[: len(radii)], found[: -len(radii) - 1 : -1]
    assert [state for state, _ in itertools.groupby(up)] == ["swarm", "mill", "parallel"]
    assert ("mill", "parallel") in zip(up, down, strict=True)


def test_what_exists_only_in_the_plane_says_so():
    class Angular(Steering):
        def update(self, i, sums, noise):
            return Move(Vector.at_angle(i.heading), 0.0, 1.0)

    space = ts.Periodic(5, 3)
    state = ts.start.random(Vicsek(), space, 9)
    for model, words in ((Morin(), "spin"), (Gregoire(), "Voronoi"), (Angular(attraction_radius=1), "`heading` is an")):
        with pytest.raises(ts.InputError, match=words):
            ts.simulate(model, space, state, 1)
    run = ts.simulate(Vicsek(), space, state, 5)
    for planar in (
        o.signed_spin,
        o.relative_diffusion,
        o.orientation_profile,
        lambda r: ts.voronoi_graph(r.position[0]),
    ):
        with pytest.raises(ts.InputError, match="only in the plane"):
            planar(run)
    with pytest.raises(ts.InputError, match="positions are 3D"):
        ts.simulate(Vicsek(), ts.Periodic(5), state, 1)
    with pytest.raises(ts.InputError, match="vector of three"):
        ts.State.of(np.zeros((3, 3)), 0.0)
