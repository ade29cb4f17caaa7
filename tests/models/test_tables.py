"""Parameters that are functions. SciPy's Hermite spline and a plain loop are the references."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicHermiteSpline
from swarms import swarm

import torchswarm as ts
from torchswarm.engines.probing import calm_step
from torchswarm.models import Tabulated, fields
from torchswarm.models.base.tables import resampled


def spline(knots, span, mirrored=False):
    """Through knots on the first axis, with central differences for slopes."""
    places = np.linspace(0, span, len(knots))
    slopes = np.gradient(knots, places, axis=0)
    if mirrored:
        slopes[[0, -1]] = 0
    return lambda x: CubicHermiteSpline(places, knots, slopes)(min(x, span))


def surface(knots, span, distance, bearing):
    along = spline(np.array(knots), span)(distance)
    return spline(along, math.pi, mirrored=True)(bearing) if along.size > 1 else along.item()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(2, 9), st.integers(1, 5), st.floats(0, 5), st.floats(0, math.pi))
def test_a_table_is_the_cubic_through_its_knots(distances, bearings, distance, bearing):
    knots = np.random.default_rng(distances).normal(size=(distances, bearings))
    found = Tabulated(attraction=knots).look_up("attraction", *torch.tensor([distance, bearing], dtype=torch.float64))
    assert found.item() == pytest.approx(surface(knots, 4, distance, bearing), abs=1e-12)


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_a_step_equals_a_double_loop(engine):
    model, space, state = swarm("tabulated-bearings", particles=12, replicas=1)
    model, space = model.replace(noise=0, blind_angle=0), ts.Circle(7, (4.5, 3.5))
    place, heading = state.position[0].numpy() @ [1, 1j], state.heading[0].numpy()

    def torque(name, span, i, toward, pull):
        bearing = abs(np.angle(toward * np.exp(-1j * heading[i])))
        return surface(getattr(model, name).numpy(), span, abs(toward), bearing) * np.sin(pull - heading[i])

    expected, at_wall = [], 0
    for i in range(12):
        near = [j for j in range(12) if j != i and abs(place[j] - place[i]) <= 4]
        total = sum(torque("attraction", 4, i, place[j] - place[i], np.angle(place[j] - place[i])) for j in near)
        total += sum(torque("alignment", 4, i, place[j] - place[i], heading[j]) for j in near)
        arm = place[i] - (4.5 + 3.5j)
        wall = torque("wall_avoidance", 4, i, arm * (7 / abs(arm) - 1), np.angle(-arm)) if abs(arm) >= 3 else 0
        expected.append(0.05 * (total / max(1, len(near)) + wall))
        at_wall += bool(wall)
    found = ts.simulate(model.replace(wall_range=4), space, state, 1, engine=engine).final.turn[0]
    assert at_wall and found.tolist() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_a_step_in_3d_equals_a_double_loop(engine):
    model, space, state = swarm("tabulated-3d", particles=12, replicas=1)
    place, heading = state.position[0].numpy(), state.heading[0].numpy()

    def torque(name, span, i, offset, pull):
        distance = np.linalg.norm(offset)
        strength = surface(getattr(model, name).numpy(), span, distance, math.acos(heading[i] @ offset / distance))
        return (distance <= span) * strength * np.cross(heading[i], pull / np.linalg.norm(pull))

    expected = np.zeros((12, 3))
    for i, j in itertools.permutations(range(12), 2):
        offset = place[j] - place[i]
        expected[i] += torque("attraction", 4, i, offset, offset) + torque("alignment", 4, i, offset, heading[j])
    for i, arm in enumerate(place - space.center):
        expected[i] += torque("wall_avoidance", 2, i, arm * (4 / np.linalg.norm(arm) - 1), -arm)
    found = ts.simulate(model.replace(noise=0), space, state, 1, engine=engine).final.turn[0]
    np.testing.assert_allclose(found, 0.05 * expected, atol=1e-12)


def test_each_replica_can_have_its_own():
    model, space, state = swarm("tabulated")
    models = [model, model.replace(attraction=-model.attraction)]
    for run in (calm_step, lambda *case: ts.simulate(*case, 1).final):
        together = run(model.batch(models, 1), space, state).turn
        torch.testing.assert_close(
            together, torch.cat([run(one, space, state[b]).turn for b, one in enumerate(models)])
        )


def test_a_table_is_kept_like_any_parameter():
    model = Tabulated(attraction=[[1, 2], [3, 4], [5, 6]]).learn("attraction")
    loaded = Tabulated()
    loaded.load_state_dict(model.state_dict())
    described = {key: value for key, value in model.describe().items() if key != "name"}
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), Tabulated(**described)):
        assert other.describe() == model.describe()
    assert resampled(model.attraction, 5, 2).tolist() == [[1, 2], [2, 3], [3, 4], [4, 5], [5, 6]]


@pytest.mark.parametrize("knots", [1.0, [1.0], [], [[1, 2], [3]], ["a", "b"], [1, math.nan], np.ones((2, 2, 2, 2))])
def test_what_is_no_table_is_refused(knots):
    with pytest.raises(ts.InputError, match="attraction must be"):
        Tabulated(attraction=knots)


def test_a_table_needs_a_span_and_as_many_as_there_are_replicas():
    with pytest.raises(ts.InputError, match="no parameter"):
        type("Lost", (ts.models.Turning,), {"pull": fields.table([0, 1], span="length")})
    _, space, state = swarm("tabulated")
    with pytest.raises(ts.InputError, match="3 tables for 2 replicas"):
        ts.simulate(Tabulated(attraction=torch.ones(3, 4, 1)), space, state, 1)
