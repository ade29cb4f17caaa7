import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchswarm as ts
from torchswarm.fit import LawFit, TurnData, quiet_trainer
from torchswarm.models import LearnedTorque

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
RECIPE = Path(__file__).parents[3] / "training" / "learned_torque.py"


def recipe(*arguments):
    return subprocess.run([sys.executable, RECIPE, *arguments], capture_output=True, text=True, check=True).stdout


@pytest.mark.manual
def test_the_recipe_recovers_shea_and_starks_torque(tmp_path):
    assert float(re.search(r"RMS error is ([\d.]+)%", recipe(tmp_path))[1]) < 10
    model = LearnedTorque()
    model.load_state_dict(torch.load(tmp_path / "law.pt"))
    assert ts.pair_turn(model, torch.tensor([0, 2.0]), 1.0).item() == pytest.approx(10 * 0.8415 + 5, rel=0.1)


@pytest.mark.manual
def test_the_learned_torque_predicts_the_fish_better_than_steering(data, tmp_path):
    output = recipe(tmp_path, data / "fish_100" / "trajectories.npy", "32")
    steering, learned = map(float, re.findall(r"([\d.]+)% \|\n", output))
    assert 0 < steering < learned


def test_a_law_fit_leaves_its_model_alone_and_gives_one_that_runs():
    truth, space = ts.models.Steering(dt=0.1), ts.Periodic(20)
    run = ts.simulate(truth, space, ts.start.random(truth, space, 20), 40)
    model = LearnedTorque(radius=4, dt=0.1, pooling="mean")
    quiet_trainer().fit(fit := LawFit(model, steps=30), data := TurnData(run, holdout=0.3))
    assert fit.result.fitted.explained > data.fitted.score(model).explained + 0.02
    torch.testing.assert_close(model.state_dict(), LearnedTorque(radius=4, dt=0.1, pooling="mean").state_dict())
    assert all(one.passed for one in ts.check_model(fit.result.model, particles=12))


def test_what_cannot_be_learned_is_refused():
    with pytest.raises(ts.InputError, match="no network"):
        LawFit(ts.models.Steering())
    with pytest.raises(ts.InputError, match="only positions"):
        TurnData(ts.Trajectory(torch.zeros(1, 9, 2, 2)), headings=True)
