import math

import numpy as np
import pytest
import tank
import torch
from filming import recording, rng, swum
from scipy.signal import lfilter

import torchswarm as ts
from torchswarm.fit import Camera
from torchswarm.observables import Jitter, measure_jitter
from torchswarm.observables.true_speed import true_speed

pytestmark = pytest.mark.filterwarnings("ignore:Jitter spoils", "ignore:::lightning")
SHAPE = 1000, 20


def resting(when):
    """The tank's fish, who stay where they are `when` that holds."""
    path = swum(20, 1000)
    return path[:1] + np.cumsum(np.diff(path, axis=0, prepend=path[:1]) * ~when, 0)


def walk(turn):
    return tank.STEP * np.exp(
        1j * np.cumsum(turn + rng(2).uniform(0, 7, 20) * (np.arange(1000) == 0)[:, None], 0)
    ).cumsum(0)


def kicks():
    return tank.jitter(np.zeros(SHAPE), 0.7, rng(2))


MOTIONS = {
    "swimming": lambda: swum(20, 1000),
    "varied speeds": lambda: swum(20, 1000, 0.6),
    "half at rest": lambda: resting(np.arange(20) % 2 == 0),
    "rest in bouts": lambda: resting(np.cumsum(rng(2).random(SHAPE) < 0.01, 0) % 2 == 0),
    "at rest": lambda: resting(np.ones(20, bool)),
    "brownian": lambda: kicks().cumsum(0),
    "turning": lambda: walk(rng(3).normal(0, 1.2, SHAPE)),
    "circling": lambda: walk(np.full(SHAPE, 0.5)),
    "zigzag": lambda: walk(2.0 * (-1) ** np.arange(1000)[:, None]),
    "tight trap": lambda: lfilter([1], [1, -0.5], kicks(), axis=0),
    "wide trap": lambda: lfilter([1], [1, -0.9], kicks(), axis=0),
}


def filmed(motion, steps):
    return recording(tank.jitter(MOTIONS[motion](), steps, rng()), ts.Open())


@pytest.mark.parametrize("steps", [0.3, 1, 3])
@pytest.mark.parametrize("motion", list(MOTIONS)[:7])
def test_jitter_of_any_size_is_found(motion, steps):
    assert Camera.of(filmed(motion, steps)).jitter == pytest.approx(steps * tank.STEP, rel=0.1)


@pytest.mark.parametrize("motion", list(MOTIONS)[5:])
def test_motion_that_reverses_is_no_jitter(motion):
    assert Camera.of(filmed(motion, 0)).exact


def test_large_jitter_is_found_through_pixels_gaps_and_a_moving_mean():
    path = tank.jitter(MOTIONS["half at rest"](), 1, rng())
    rounded = Camera.of(recording(tank.gaps(tank.pixels(path, 1), 0.05, rng())))
    assert rounded.jitter == pytest.approx(tank.STEP * math.sqrt(1 + 1 / 12), rel=0.1)
    smoothed = measure_jitter(recording(tank.smooth(tank.jitter(MOTIONS["at rest"](), 1, rng()), 4)))
    assert (smoothed.window, smoothed.size) == (4, pytest.approx(tank.STEP / 2, rel=0.1))


@pytest.mark.parametrize("steps", [0.6, 1, 3])
@pytest.mark.parametrize("motion", list(MOTIONS)[:4])
def test_analyze_gives_the_speed_without_the_jitter(motion, steps):
    truth = np.abs(np.diff(MOTIONS[motion](), axis=0)).mean() / tank.TRUTH["dt"]
    with pytest.warns(UserWarning, match="given without that"):
        found = ts.analyze(filmed(motion, steps)).observables
    assert found["speed"].mean == pytest.approx(truth, rel=0.1)
    assert math.isnan(found["halting"].mean)


def test_slow_animals_that_jitter_less_than_the_others_keep_their_speed():
    slow = np.arange(20) % 2 == 0
    path = swum(20, 1000) * np.where(slow, 0.3, 1)
    run = recording(tank.jitter(path, np.where(slow, 0.0, 0.4), rng()), ts.Open())
    assert true_speed(run, Jitter(0.4 * tank.STEP, 0.0)).mean == pytest.approx(0.65, rel=0.1)


def test_animals_at_rest_that_flicker_between_pixels_have_no_speed():
    path = tank.pixels(tank.jitter(MOTIONS["at rest"](), 0.35, rng()), 1)
    assert math.isnan(ts.analyze(recording(path)).observables["speed"].mean)


def test_jitter_and_speed_in_3d():
    random = rng()
    heading = lfilter([1], [1, -0.99], random.normal(size=(1, 700, 12, 3)), axis=1)[:, 200:]
    path = np.cumsum(heading / np.linalg.norm(heading, axis=-1, keepdims=True), 1)
    found = ts.analyze(ts.Trajectory(torch.from_numpy(path + random.normal(size=path.shape))))
    assert found.summary["camera"]["jitter"] == pytest.approx(1, rel=0.1)
    assert found.observables["speed"].mean == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("motion", ["at rest", "turning"])
def test_a_speed_that_cannot_be_told_from_jitter_is_not_given(motion):
    with pytest.warns(UserWarning, match="cannot be told from the jitter"):
        found = ts.analyze(filmed(motion, 2))
    assert math.isnan(found.observables["speed"].mean)
    with pytest.raises(ts.InputError, match="speed cannot be told"):
        ts.fit_model("steering", filmed(motion, 2), free=["noise"], iterations=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchswarm.FitWarning")
def test_a_fit_sees_through_a_whole_step_of_jitter():
    known = {name: value for name, value in tank.TRUTH.items() if name not in ("speed", "noise")}
    tracks = recording(tank.jitter(swum(20, 1000), 1, rng()))
    result = ts.fit_model("steering", tracks, free=["noise"], scan=0, **known)
    assert result.model.speed.item() == pytest.approx(1, rel=0.03)
    noise = result.parameters["noise"]
    assert abs(noise.value - 0.1) < 3 * noise.stderr < 0.05
