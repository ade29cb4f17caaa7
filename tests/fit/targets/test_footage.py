"""Swaps, jumps, broken tracks, and individuals that come and go."""

import numpy as np
import pytest
import tank
import torch
from filming import TANK, TRUE_MODEL, recording, rng, swum
from hypothesis import given, settings
from hypothesis import strategies as st

import torchswarm as ts
from torchswarm.config import user_layer
from torchswarm.fit import Footage, Recorded
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.prepare.plan import plan_fit
from torchswarm.fit.search.problem import Problem


def longest_step(footage):
    return footage.recording.displacement.norm(dim=-1).nan_to_num().max().item()


@settings(max_examples=15)
@given(st.integers(0, 10), st.floats(0, 0.1), st.integers(60, 500), st.integers(0, 1000))
def test_whatever_a_tracker_does_to_labels_the_same_fish_are_left(swaps, missing, broken, seed):
    random = rng(seed)
    path = tank.breaks(tank.gaps(tank.swaps(swum(), swaps, random), missing, random), broken, random)
    footage = Footage.of(recording(path[:, random.permutation(path.shape[1])]), "none")
    assert footage.recording.particles == footage.repairs.individuals == 12
    assert footage.recording.present.sum() == np.isfinite(path).sum()
    assert footage.present.all()
    assert longest_step(footage) < 1.5 * tank.STEP


@pytest.mark.parametrize("steps", [0, 0.1])
def test_swaps_and_jumps_are_counted_and_nothing_else_is(steps):
    clean = tank.jitter(swum(), steps, rng())
    assert Footage.of(recording(clean)).repairs == (12, 12, 0, 0, 0)
    path = tank.swaps(clean, 7, rng())
    path[100, 3] += 100
    footage = Footage.of(recording(path))
    assert footage.repairs == (12, 12, 14, 2, 0)
    assert footage.recording.position.nan_to_num().abs().max() < tank.RADIUS + 0.1
    assert Footage.of(recording(path), repair=False).repairs == (12, 12, 0, 0, 0)


def test_a_dash_of_an_animal_that_mostly_rests_is_no_jump():
    speed = 0.01 + np.exp(-((np.arange(1000) - 500) ** 2) / 200)
    path = speed.cumsum()[:, None] * np.exp(1j * np.arange(3)) + 100 * np.arange(3)
    assert Footage.of(recording(path, ts.Open())).repairs[2:] == (0, 0, 0)


def test_a_swap_is_found_across_a_periodic_edge_and_a_crossing_is_no_jump():
    model, space = ts.models.Steering(attraction_radius=2, alignment_radius=2), ts.Periodic(4)
    position = ts.simulate(model, space, ts.start.random(model, space, 10), 300).position.clone()
    assert Footage.of(ts.Trajectory(position, space)).repairs[2:] == (0, 0, 0)
    position[:, 150:, [0, 1]] = position[:, 150:, [1, 0]]
    assert Footage.of(ts.Trajectory(position, space)).repairs[2:] == (2, 0, 0)


def test_a_short_run_has_those_who_are_there_when_it_starts():
    path = swum(12, 802).copy()
    path[400:, :5], path[:200, 9:] = np.nan, np.nan
    condition = Recorded(recording(path), ["spread"], replicas=4)
    assert condition.headcounts(torch.arange(4)).tolist() == [9, 12, 7, 7]

    class Counting(ts.models.Steering):
        def headcounts(self, particles):
            simulated.add(particles)

    simulated = set()
    problem = Problem({"": condition}, FreeParameters(Counting(**tank.TRUTH), ["noise"]), 0, None)
    simulated.clear()
    (outcome,) = problem.sample(problem.free.start[None]).outcomes
    assert simulated == {7, 9, 12}
    assert torch.equal(outcome.run.present[0], condition.observed.present[0])


def test_segments_are_shortened_where_many_come_and_go():
    path = swum(12, 802).copy()
    for fish in range(6):
        path[90 + 110 * fish :, fish] = np.nan
    condition = Recorded(recording(path), ["spread"])
    assert condition.segments > 4
    assert condition.cuts.turnover() < 0.03
    assert condition.replicas == 4 * condition.segments


def test_headings_at_a_start_are_taken_through_the_jitter():
    path = swum(20, 1000)
    condition = Recorded(recording(tank.jitter(path, 0.3, rng())), ["polarization"], replicas=4)
    firsts = np.array(condition.cuts.firsts)
    true = torch.from_numpy(np.angle(path[firsts] - path[firsts - 1]))
    one_step = 0.3 * 2**0.5
    assert ts.ops.wrap_angle(condition.start(TRUE_MODEL).heading - true).std() < one_step / 3
    assert condition.space is TANK


@pytest.mark.parametrize(
    ("name", "columns"),
    [("idtracker.txt", {}), ("tracktor.csv", {}), ("toxtrac.txt", {"frame": 1, "id": 3, "x": 4, "y": 5})],
)
def test_three_trackers_of_one_video_each_give_five_fish(data, name, columns):
    layer = user_layer("steering") | {"read": {"columns": columns}}
    plan = plan_fit(layer, data / "zebrafish_5" / name, 30)
    assert plan.config.particles == 5
    assert plan.config.space.size == pytest.approx([725, 510], rel=0.05)
