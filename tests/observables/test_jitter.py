import json
import math

import numpy as np
import pytest
import tank
import torch
from filming import recording, rng, swum
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import torchswarm as ts
from torchswarm.fit import Camera
from torchswarm.observables import measure_jitter, wall_alignment, wall_distance
from torchswarm.observables.jitter import find_grid, true_step


@settings(max_examples=15)
@given(st.floats(0.01, 0.8), st.floats(0, 0.1), st.floats(-3, 3), st.integers(0, 1000))
def test_jitter_is_found_within_its_error_in_any_units_and_with_gaps(steps, missing, decades, seed):
    random, unit = rng(seed), 10**decades
    path = unit * tank.gaps(tank.jitter(swum(20, 1000), steps, random), missing, random)
    found = measure_jitter(recording(path, ts.Open()))
    assert abs(found.size - steps * tank.STEP * unit) < 4 * found.stderr < 0.2 * found.size
    assert not found.correlated


def test_speeds_that_vary_and_swaps_are_no_jitter_and_do_not_hide_it():
    path = tank.swaps(swum(20, 1000, 0.6), 20, rng())
    assert Camera.of(recording(path)).exact
    assert measure_jitter(recording(tank.jitter(path, 0.1, rng()))).size == pytest.approx(0.005, rel=0.15)


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize("name", ["vicsek", "shea_stark", "newman_sayama"])
def test_sharp_turns_brownian_motion_and_inertia_are_no_jitter(name, every):
    config = ts.load_config(name, ["particles=40", "replicas=1"])
    model = config.build_model()
    run = ts.simulate(model, config.space.build(), config.build_start(model), 200 * every, every, warmup_steps=100)
    assert Camera.of(run.as_recorded()).exact


@pytest.mark.parametrize("per_step", [0.5, 2, 3.3])
def test_pixels_are_found_in_printed_numbers_and_count_as_jitter(per_step):
    camera = Camera.of(recording((tank.pixels(swum(), per_step) + 0.123).round(4)))
    assert camera.pixel == pytest.approx(tank.STEP / per_step, rel=1e-4)
    assert camera.jitter == pytest.approx(camera.pixel / math.sqrt(12), rel=0.05)
    assert find_grid(recording(swum())) is None


def test_jitter_and_rounding_add_in_their_variances():
    camera = Camera.of(recording(tank.pixels(tank.jitter(swum(20, 1000), 0.1, rng()), 4)))
    assert camera.jitter == pytest.approx(tank.STEP * math.sqrt(0.1**2 + 1 / 16 / 12), rel=0.05)


@pytest.mark.parametrize("window", [2, 3, 7])
def test_a_trackers_moving_mean_is_recognised(window):
    found = measure_jitter(recording(tank.smooth(tank.jitter(swum(20, 1000), 0.3, rng()), window)))
    assert (found.correlated, found.window) == (True, window)
    assert found.size == pytest.approx(0.3 * tank.STEP / math.sqrt(window), rel=0.1)


def test_other_correlated_jitter_is_said_to_be_beyond_the_camera():
    path = swum(20, 1000)
    camera = Camera.of(recording(path + lfilter([0.6], [1, -0.8], tank.jitter(0 * path, 0.1, rng()), axis=0)))
    assert (camera.correlated, camera.window) == (True, 1)
    assert "cannot imitate" in camera.warnings()[0]


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (30, 2)])
def test_a_recording_too_short_to_tell_has_no_jitter_and_no_error(shape):
    short = recording(tank.jitter(swum(), 0.1, rng())[: shape[0], : shape[1]])
    assert Camera.of(short).exact
    assert math.isnan(measure_jitter(short).stderr)


@pytest.mark.parametrize("camera", [Camera(0.02), Camera(0.02, pixel=0.03), Camera(0.02, window=4)], ids=str)
def test_filming_leaves_the_stated_jitter_and_each_replica_has_its_own(camera):
    path = torch.rand(1, 1, 50, 2, generator=torch.Generator().manual_seed(0)).expand(3, 2000, -1, -1)
    errors = (camera.film(path, [1, 2, 1]) - path)[:, camera.reached(2000)]
    assert errors.square().mean().sqrt().item() == pytest.approx(0.02, rel=0.01)
    assert torch.equal(errors[0], errors[2]) and not torch.equal(errors[0], errors[1])


def test_the_true_step_is_recovered_from_a_jittery_one():
    noisy = recording(tank.jitter(swum(20, 1000), 0.3, rng()))
    seen = noisy.displacement.norm(dim=-1).mean().item()
    assert seen > 1.08 * tank.STEP
    assert true_step(seen, measure_jitter(noisy)) == pytest.approx(tank.STEP, rel=0.01)


@pytest.mark.parametrize("steps", [0, 0.002, 0.1])
def test_analyze_reports_jitter_and_warns_where_it_spoils(cli, tmp_path, steps):
    np.save(tmp_path / "fish.npy", tank.as_array(tank.jitter(swum(), steps, rng())))
    _, output, error = cli("analyze", tmp_path / "fish.npy", "--json")
    assert json.loads(output)["camera"]["jitter"] == pytest.approx(steps * tank.STEP, rel=0.1)
    assert ("spoils one-frame speeds and headings" in error) == (steps == 0.1)
    assert ("No jitter" in cli("analyze", tmp_path / "fish.npy")[1]) == (not steps)


def test_the_distance_and_the_angle_to_a_wall():
    along = [[2, 1], [3, 1]]
    toward = [[5, 7], [5, 8]]
    position = torch.tensor([along, toward, along], dtype=torch.float64).transpose(0, 1)[None]
    run = ts.Trajectory(position, ts.Rectangle(10))
    assert wall_distance(run)[0].tolist() == pytest.approx([5 / 3, 4 / 3])
    assert wall_alignment(run).item() == pytest.approx(1 / 3)
    assert "wall_distance" in ts.observables.measure(run).keys() - ts.observables.measure(ts.Trajectory(position))
