import functools
import math

import pytest
import torch
from flocks import MORIN, USUAL, VICSEK, condition, fitted, problem_of, targets_of

import torchswarm as ts
from torchswarm.fit import FiniteDifferences, LikelihoodRatio, TruncatedAutograd
from torchswarm.fit.search.estimators import ESTIMATORS
from torchswarm.fit.search.estimators.differences import central_differences


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_slope_of_a_free_particles_persistence_matches_the_closed_form(name):
    # ⟨u·u'⟩ = exp(−D t) over one frame, so its slope in log D is −D t exp(−D t).
    model = ts.models.Morin(noise=1.0, relaxation_time=1e9, radius=0.01, dt=0.1)
    problem = problem_of(model, ["noise"], ["heading_persistence"], particles=10, replicas=256)
    estimator = {"finite_differences": FiniteDifferences(0.02), "likelihood_ratio": LikelihoodRatio(window=1)}
    slope = estimator.get(name, TruncatedAutograd(8))(problem, problem.free.start)[1]
    assert slope.item() == pytest.approx(-0.2 * math.exp(-0.2), rel=0.08)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_estimator_points_the_way_of_long_central_differences(name):
    problem = problem_of(MORIN, ["noise", "relaxation_time"], USUAL[:3], particles=16, size=2.6, replicas=32)
    truth = central_differences(problem, problem.free.start, torch.full((2,), 0.2))[1]
    slopes = ESTIMATORS[name]()(problem, problem.free.start)[1]
    assert torch.cosine_similarity(slopes.flatten(), truth.flatten(), 0) > 0.9


def test_autograd_takes_a_shorter_window_where_gradients_explode():
    def window(model):
        estimator, problem = TruncatedAutograd(), problem_of(model, ["noise"], ["polarization"])
        estimator(problem, problem.free.start)
        return estimator.memory["window"]

    assert window(ts.models.Vicsek(noise=0.5)) <= 6 < window(ts.models.Morin(noise=0.05, dt=0.02))


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "autograd"},
        {"estimator": "likelihood_ratio"},
        {"optimizer": functools.partial(torch.optim.Adam, lr=0.15)},
    ],
    ids=["autograd", "likelihood_ratio", "adam"],
)
def test_each_way_of_approaching_gets_close_before_the_finish(options):
    fit = fitted(MORIN.replace(noise=0.4), ["noise"], condition(MORIN, targets_of(MORIN)), scan=0, **options)
    assert fit.result.converged
    assert fit.result.model.noise.item() == pytest.approx(0.2, rel=0.03)
    assert len(fit.search.points) > 5  # so the next point was reached without central differences
    assert abs(fit.search.points[1].item() - math.log(0.2)) < math.log(2) - 0.1


def test_a_gradient_that_is_not_finite_is_reported_and_never_applied():
    def sour(run):
        order = ts.observables.polarization(run)
        return order + (order - order.detach()).sqrt()

    with pytest.warns(UserWarning, match="not finite"):
        fit = fitted(VICSEK, ["noise"], condition(VICSEK, {sour: 0.8}), estimator=TruncatedAutograd(3), scan=0)
    assert torch.equal(fit.search.points[0], fit.search.points[1])
    assert any("not finite" in message for message in fit.result.messages)
    assert fit.result.fitted.statistics["sour"].fitted == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(("model", "name", "message"), [(VICSEK, "noise", "not Gaussian"), (MORIN, "speed", "turns")])
def test_the_likelihood_ratio_refuses_what_it_cannot_estimate(model, name, message):
    with pytest.raises(ts.InputError, match=message):
        fitted(model, [name], condition(model, {"polarization": 0.8}), estimator="likelihood_ratio")
