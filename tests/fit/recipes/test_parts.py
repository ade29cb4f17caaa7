"""What a fit of `animal` takes from a recording, and the cues that it measures."""

import functools

import animals
import numpy as np
import pytest
import tank
import torch
from filming import TANK, recording, rng, swum
from hypothesis import given
from hypothesis import strategies as st

import torchswarm as ts
from torchswarm.config.keywords import layer_of
from torchswarm.fit import Camera, Footage
from torchswarm.fit.prepare.arenas import find_arena
from torchswarm.fit.prepare.plan import plan_fit
from torchswarm.fit.recipes.parts import PARTS, left_free
from torchswarm.fit.targets.strides import Strides
from torchswarm.models import Animal, Steering
from torchswarm.ops import Vector

TURN_CUES = ["turn_along_ahead@3", "turn_toward_ahead@3", "turn_along_wall@2", "turn_again", "turn_aside", "turn_to_y"]
TURN_CUES += ["turn_to_wall@2"]
PACE_CUES = ["pace_along@3", "pace_toward@3", "pace_from_wall@2", "pace_offset", "pace_own", "pace_at_rest"]
PACE_CUES += ["pace_at_wall@2"]


@functools.cache
def roamed():
    return tank.roam(animals.TRUTH, 12, 1500, rng())


def planned(paths, model="animal", **settings):
    return plan_fit(layer_of(model, settings, ("fit", "read", "run")), tank.as_array(paths), 20)


def plain_cues(x, t, i):
    """Those of both lists, for individual i at frame t."""
    steps = x[t] - x[t - 1]
    u, lengths, usual = steps / abs(steps), abs(steps), abs(np.diff(x[:-1], axis=0)).mean()
    near = [j for j in range(x.shape[1]) if j != i and abs(x[t, j] - x[t, i]) <= 3]
    toward = np.array([np.exp(1j * np.angle(x[t, j] - x[t, i])) for j in near]) / u[i]
    inward = -x[t, i] / abs(x[t, i]) / u[i] * (tank.RADIUS - abs(x[t, i]) <= 2)
    social = (u[near] / u[i]).imag * toward.real, toward.imag * toward.real
    social += 2 * (lengths[near] - lengths[i]) / (lengths[near] + lengths[i]), toward.real
    along, ahead, faster, cosine = (one.sum() / max(1, len(near)) for one in social)
    again = np.sin(np.angle(steps[i] / (x[t - 1, i] - x[t - 2, i]))) / tank.TRUTH["dt"]
    of_pace = [
        faster,
        cosine,
        inward.real,
        1,
        2 * (lengths[i] - usual) / (lengths[i] + usual),
        lengths[i] < 0.2 * usual,
        inward != 0,
    ]
    to_wall = np.sin(np.angle(x[t, i] / u[i])) * (inward == 0)
    return [along, ahead, -inward.real * inward.imag, again, 1, u[i].real, to_wall], of_pace


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_cues_equal_a_plain_loop(dimensions):
    x = roamed()[::10][:40]
    flat = recording(x)
    run = flat if dimensions == 2 else ts.Trajectory(torch.nn.functional.pad(flat.position, (0, 1)), ts.Sphere(8), 0.05)
    turns, paces = Strides(run, 1).turns(TURN_CUES).cues[0], Strides(run, 1).paces(PACE_CUES).cues[0]
    turns = turns if dimensions == 2 else turns[..., 2::3]  # about z
    assert turns.abs().sum((0, 2)).all()
    for t in range(2, 39):
        for i in range(12):
            of_turn, of_pace = plain_cues(x, t, i)
            assert np.r_[turns[t - 1, :, i].numpy(), paces[t - 1, :, i].numpy()] == pytest.approx(
                np.array(of_turn + of_pace, float), abs=1e-4
            )


def test_the_start_is_near_the_truth_and_frees_the_parts_that_are_seen():
    config = planned(roamed()).config
    assert {*PARTS["speeds"], "turn_memory", "wall_following", "alignment_radius"} <= set(config.fit.free)
    assert not {"pause_rate", "burst_size", "taxis_z"} & set(config.fit.free)
    assert (config.model["pause_rate"], config.model["burst_size"], config.fit.thin) == (0, 0, 4)
    for name in ("speed", "noise", "alignment", "speed_scatter", "speed_memory", "turn_memory", "repulsion_radius"):
        assert 0.5 < config.model[name] / animals.TRUTH[name] < 2, name


def test_a_steady_speed_leaves_the_speeds_off_and_pauses_turn_theirs_on():
    steady = planned(tank.jitter(swum(frames=800), 0.2, rng()), space=TANK).config
    assert "speed_scatter" not in steady.fit.free and steady.model["speed_scatter"] == steady.model["catch_up"] == 0
    halting = np.repeat(roamed(), np.where(np.arange(1500) % 150 == 0, 25, 1), axis=0)
    assert "pause_rate" in planned(tank.jitter(halting, 0.02, rng())).config.fit.free


def test_what_the_user_sets_to_zero_stays_off_and_their_ranges_stay_fixed():
    config = planned(roamed(), speed_scatter=0, alignment_radius=2, noise=0.7, each=["speed"]).config
    assert not {*PARTS["speeds"], "catch_up", "alignment_radius"} & set(config.fit.free)
    assert {"noise", "alignment", "turn_memory"} <= set(config.fit.free)
    assert [config.model[name] for name in ("catch_up", "wall_braking", "alignment_radius", "noise")] == [0, 0, 2, 0.7]


def test_with_a_list_of_free_parameters_no_other_part_is_switched_on():
    model = planned(roamed(), free=["noise", "turn_memory"], catch_up=0.2).config.model
    on = {name for name in Animal.quantities.keys() - Steering.quantities.keys() if model.get(name)}
    assert on == {"turn_memory", "catch_up", "speed_memory", "burst_rate", "resume_rate"}  # times do nothing alone


@given(st.sets(st.sampled_from([name for part in PARTS.values() for name in part])))
def test_no_parameter_that_is_set_to_zero_is_left_free(zeros):
    every = [name for part in PARTS.values() for name in part]
    free = left_free(every, dict.fromkeys(zeros, 0))
    assert not zeros & set(free) and (zeros or free == every)


def test_shifted_individuals_keep_their_own_steps_and_lose_their_neighbours():
    footage = Footage.of(recording(roamed()), "none", repair=False)
    steps, shifted = (one.recording.displacement[0].norm(dim=-1) for one in (footage, footage.shifted()))
    assert shifted.isnan().sum(0).tolist() == [0, *[1] * 11]  # no step leads from the end to the beginning
    assert torch.equal(shifted[:100, 3], steps[375:475, 3])
    orders = [ts.observables.polarization(one.recording).mean() for one in (footage, footage.shifted())]
    assert orders[1] < 0.35 < 0.5 < orders[0]


def test_smoothed_tracks_are_not_thinned():
    with pytest.raises(ts.InputError, match=r"fit\.thin"):
        Footage.of(recording(swum()), Camera(0.01, window=3)).thinned(2)


@pytest.mark.parametrize(
    "space",
    [ts.Polygon([[0, 0], [9, 1], [3, 8]]), ts.Polygon([[0, 3], [4, 0], [10, 8], [6, 11]]), ts.Rectangle((9, 5)), TANK],
)
def test_the_arena_is_found_whatever_its_convex_outline(space):
    model = ts.models.Steering(alignment=0, attraction=0, noise=0.5, dt=0.1)
    run = ts.simulate(model, space, ts.start.random(model, space, 10, seed=1), 4000, 2).as_recorded()
    found = find_arena(run, TANK, None)
    assert found.kind == space.kind and found.volume() == pytest.approx(space.volume(), rel=0.04)
    assert found.wall(Vector.of(run.position.double())).distance.min() > -1e-5


def test_a_school_that_seldom_meets_a_round_wall_is_not_put_in_a_box():
    paths = tank.swim(animals.TRUTH, 12, 3000, rng())
    assert find_arena(recording(paths), TANK, None).kind == "circle"


def test_recordings_without_a_clock_share_their_time_between_frames(tmp_path):
    """The first one's dt is a quarter of a frame, and the second once took that for its frame interval."""
    conditions = {}
    for name, frames in {"a": slice(0, None, 4), "b": slice(1, None, 4)}.items():
        np.save(tmp_path / f"{name}.npy", tank.as_array(swum(frames=800)[frames]))
        conditions[name] = {"data": str(tmp_path / f"{name}.npy")}
    plan = plan_fit(layer_of("steering", {"conditions": conditions}, ("fit",)), None, None)
    assert plan.config.model["dt"] == 0.25
    assert [one.observed.interval for one in plan.data.targets.fitted.values()] == [1, 1]


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::torchswarm.FitWarning")
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_fit_finds_the_parameters_of_an_independent_simulator(seed):
    assert animals.recover(seed)
