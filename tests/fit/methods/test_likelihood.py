import pytest
import torch

import torchswarm as ts
from torchswarm.fit import TurnData, TurnFit, quiet_trainer, rank_models
from torchswarm.models import Morin, Steering

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
TRUTH = Steering(alignment=1, attraction=0.8, repulsion=2, noise=0.2, attraction_radius=5, dt=0.1)


def recording(model=TRUTH, missing=0.0, every=1, frames=300):
    space = ts.Periodic(14)
    state = ts.start.random(model, space, 25, dtype=torch.float64)
    run = ts.simulate(model, space, state, frames * every, every, warmup_steps=100)
    lost = torch.rand(1, frames, 25, 1, generator=torch.Generator().manual_seed(0)) < missing
    return ts.Trajectory(run.position.masked_fill(lost, torch.nan), space, run.interval)


def likelihood(model, free, data, **options):
    fit = TurnFit(model, free, **options)
    quiet_trainer().fit(fit, data)
    return fit.result


def test_the_turns_give_the_strengths_and_the_noise_within_their_errors():
    start = TRUTH.replace(alignment=2, attraction=0.4, repulsion=1, noise=0.4)
    result = likelihood(start, ["alignment", "attraction", "repulsion", "noise"], TurnData(recording()))
    assert result.converged
    for name, found in result.parameters.items():
        assert abs(found.value - getattr(TRUTH, name)) < 3 * found.stderr < 0.3 * found.value
    # The variance of n Gaussian draws has a relative error of √(2/n).
    assert result.parameters["noise"].stderr == pytest.approx(0.2 * (2 / result.fitted.turns) ** 0.5, rel=0.25)


def test_a_radius_is_found_with_values_missing():
    data = TurnData(recording(missing=0.05))
    result = likelihood(TRUTH.replace(repulsion_radius=1.6, repulsion=1), ["repulsion_radius", "repulsion"], data)
    assert result.model.repulsion_radius.item() == pytest.approx(1, rel=0.1)
    assert result.fitted.turns == pytest.approx(297 * 25 * 0.95**3, rel=0.02)


def test_the_noise_is_right_with_several_steps_to_a_frame():
    free = Morin(noise=0.3, relaxation_time=1e9)
    found = likelihood(free.replace(noise=0.6), ["noise"], TurnData(recording(free, every=10))).parameters["noise"]
    assert abs(found.value - 0.3) < 3 * found.stderr < 0.03


def test_the_true_model_ranks_first_on_held_out_frames():
    alone = TRUTH.replace(alignment=0, attraction=0, repulsion=0)
    fits = {
        "alone": TurnFit(alone, ["noise"]),
        "aligning": TurnFit(Morin(radius=3, noise=0.3, dt=0.1), ["noise", "relaxation_time"]),
        "steering": TurnFit(TRUTH, ["noise", "alignment"]),
    }
    ranked = rank_models(fits, TurnData(recording(), holdout=0.3))
    assert list(ranked) == ["steering", "aligning", "alone"]
    assert ranked["alone"].held_out.explained == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (ts.models.Vicsek(), "noise", "not Gaussian"),
        (TRUTH, "speed", "turns"),
        (TRUTH.replace(noise=0), "alignment", "noise"),
    ],
)
def test_what_has_no_likelihood_is_refused(model, name, message):
    with pytest.raises(ts.InputError, match=message):
        likelihood(model, [name], TurnData(recording(frames=20)))
