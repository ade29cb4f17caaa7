import pytest
import tank
import torch
from filming import TANK, TRUE_MODEL, recording, rng, swum

import torchswarm as ts
from torchswarm import ops
from torchswarm.fit import LawFit, Recorded, SwarmData, SwarmFit, TurnData, TurnFit, quiet_trainer, rank_models
from torchswarm.law import Move
from torchswarm.models import Animal, LearnedTorque, Morin, SheaStark, Steering

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
BOX = ts.Periodic(20)


def steered_by(law):
    """A user's model, whose turn is `law(i, steady, width, noise)`."""

    class Own(Steering):
        def steer(self, i, torque, noise):
            turn = law(i, self.with_wall(i, torque) * self.dt, ops.sqrt(2 * self.noise * self.dt), noise)
            return Move(i.turned(turn) * (self.speed * self.dt), turn, self.speed)

    return Own(**tank.TRUTH)


def simulated(model, every=1, space=BOX):
    start = ts.start.random(model, space, 20, dtype=torch.float64)
    return ts.simulate(model, space, start, 250 * every, every, warmup_steps=20, engine="tensor")


def fitted(model, free, data):
    quiet_trainer().fit(fit := TurnFit(model, free), data)
    return fit.result.parameters


REFUSED = {
    "noise by speed": (Animal(**tank.TRUTH, speed_scatter=0.4, noise_exponent=-1), "speeds"),
    "a threshold of speed": (
        steered_by(lambda i, steady, width, noise: ops.where(i.speed > 1.5, 0.0, steady) + width * noise.normal()),
        "speeds",
    ),
    "inertia within frames": (Animal(**tank.TRUTH | {"dt": 0.0125}, turn_memory=0.2), "lasts 4 steps"),
    "spins within frames": (Morin(anticipation=1, dt=0.01), "lasts 5 steps"),
    "cubed noise": (steered_by(lambda i, steady, width, noise: steady + width * noise.normal() ** 3), "not Gaussian"),
    "clipped turns": (
        steered_by(lambda i, steady, width, noise: ops.limited(steady + width * noise.normal(), 0.25)),
        "not Gaussian",
    ),
    "diffusion of positions": (SheaStark(dt=0.05, epsilon=0), "along their headings"),
    "whole turns within frames": (ts.models.Couzin(turning_rate=1e4, dt=0.025), "in one step"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_law_that_the_recorded_turns_cannot_score_is_refused(case):
    model, message = REFUSED[case]
    with pytest.raises(ts.InputError, match=f"{message}.*statistics"):
        TurnFit(model, ["torque" if isinstance(model, SheaStark) else "noise"]).prepare(TurnData(recording(swum())))


def test_a_term_that_is_free_counts_although_it_starts_at_zero():
    with pytest.raises(ts.InputError, match="speeds"):
        TurnFit(Animal(**tank.TRUTH, speed_scatter=0.4), ["noise_exponent"]).prepare(TurnData(recording(swum())))


@pytest.mark.parametrize(
    ("path", "lag", "message"),
    [
        (lambda: swum(), 2, "lasts 2 steps"),
        (lambda: tank.jitter(swum(), 0.1, rng()), 1, "Jitter"),
        (lambda: tank.gaps(swum(), 0.2, rng()), 1, "gaps"),
    ],
)
def test_inertia_is_refused_where_the_last_turn_is_not_seen(path, lag, message):
    with pytest.raises(ts.InputError, match=message):
        TurnFit(Animal(**tank.TRUTH, turn_memory=0.2), ["noise"]).prepare(TurnData(recording(path()), lag))


def test_every_way_to_the_likelihood_refuses_before_it_fits():
    model, tracks = REFUSED["noise by speed"][0], recording(swum())
    fits = {"steering": TurnFit(TRUE_MODEL, ["noise"]), "animal": TurnFit(model, ["noise"])}
    with pytest.raises(ts.InputError, match="speeds"):
        rank_models(fits, TurnData(tracks, holdout=0.3))
    assert not fits["steering"].history
    for method in ("likelihood", "both"):
        with pytest.raises(ts.InputError, match="speeds"):
            ts.fit_model(model, tracks, method=method, free=["noise", "noise_exponent"], iterations=1)

    class Hasty(LearnedTorque):
        def steer(self, i, torque, noise):
            return super().steer(i, torque * i.speed, noise)

    with pytest.raises(ts.InputError, match="speeds"):
        quiet_trainer().fit(LawFit(Hasty(), steps=1), TurnData(tracks))


def test_noise_from_two_draws_adds_in_its_variances():
    model = steered_by(lambda i, steady, width, noise: steady + width * (0.6 * noise.normal() + 0.8 * noise.normal()))
    found = fitted(model, ["noise"], TurnData(simulated(TRUE_MODEL)))["noise"]
    assert abs(found.value - tank.TRUTH["noise"]) < 3 * found.stderr < 0.01


def test_inertia_is_found_at_one_step_a_frame_beside_speeds_that_do_not_touch_the_turns():
    truth = Animal(**tank.TRUTH, turn_memory=0.2, speed_scatter=0.3, catch_up=0.3)
    found = fitted(truth.replace(turn_memory=0.4, noise=0.2), ["turn_memory", "noise"], TurnData(simulated(truth)))
    for name, one in found.items():
        assert abs(one.value - getattr(truth, name)) < 3 * one.stderr < 0.3 * one.value


def test_brownian_disks_are_scored_by_their_own_headings():
    truth = SheaStark()
    data = TurnData(simulated(truth, 20, ts.Periodic(10)), headings=True)
    found = fitted(truth.replace(torque=5), ["torque"], data)["torque"]
    assert abs(found.value - 10) < 3 * found.stderr < 5


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (REFUSED["clipped turns"][0], "noise", "not Gaussian"),
        (REFUSED["noise by speed"][0], "speed_scatter", "not only through the turns"),
        (REFUSED["noise by speed"][0], "noise_exponent", None),
    ],
)
def test_the_likelihood_ratio_takes_only_parameters_that_act_through_gaussian_turns_alone(model, name, message):
    fit = SwarmFit(model, [name], estimator="likelihood_ratio")
    targets = SwarmData(Recorded(recording(swum(), TANK), ["polarization"])).targets
    if message is None:
        fit.prepare(targets)
    else:
        with pytest.raises(ts.InputError, match=f"{message}.*finite_differences"):
            fit.prepare(targets)
