import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchswarm import observables as o
from torchswarm.observables import Estimate, Series


def series(values):
    values = torch.as_tensor(np.asarray(values, dtype=float))[None]
    return Series(values.nan_to_num(), (~values.isnan()).double())


def test_the_binder_cumulant_tells_order_disorder_and_coexistence():
    disorder = np.hypot(*np.random.default_rng(0).normal(size=(2, 200_000)))
    assert o.binder_cumulant(series([0.8] * 5)).item() == pytest.approx(2 / 3)
    assert o.binder_cumulant(series(disorder)).item() == pytest.approx(1 / 3, abs=0.01)
    assert o.binder_cumulant(series([0.7, math.nan] + [0] * 5)).item() == pytest.approx(1 - 6 / 3)
    assert o.susceptibility(series([0.2, 0.6, math.nan]), 100).item() == pytest.approx(4)


def test_the_most_probable_spin_is_the_higher_peak_and_not_the_mean():
    generator = np.random.default_rng(0)
    spins = series([*generator.normal(-0.6, 0.05, 6000), *generator.normal(0.6, 0.05, 4000)])
    assert o.most_probable(spins).item() == pytest.approx(-0.6, abs=0.01)
    assert o.most_probable(series([1, 1])).item() == pytest.approx(1)
    assert o.most_probable(series([math.nan])).isnan()
    assert o.histogram(series([0, 0.5, 3, 3, math.nan]), [0, 1, 3]).value[0].tolist() == [0.5, 0.25]


@given(st.floats(-1, 4), st.integers(1, 12))
def test_a_bisection_brackets_the_transition_or_says_that_it_lies_outside(truth, rounds):
    found = o.bisect(lambda x: x >= truth, 0, 3, rounds)
    if 0 < truth <= 3:
        assert abs(found.mean - truth) <= found.stderr == 1.5 / 2**rounds
    else:
        assert math.isnan(found.mean)


def test_a_boundary_survives_an_outlier_and_counts_the_scatter():
    x = [0, 1, 2, 3, 4, 6]
    assert o.boundary(x, [[1, 0, 0, 0, 1, 1]]) == pytest.approx((3.5, 12**-0.5))
    assert o.boundary(x, [[0, 0, 1, 1, 1, 1], [0, 0, 0, 0, 1, 1]]) == pytest.approx((2.5, math.hypot(1, 12**-0.5)))
    assert math.isnan(o.boundary(x, [[0] * 6]).mean)
    assert math.isnan(o.boundary([1], [[1]]).mean)


def test_extrapolation_finds_the_limit_with_an_honest_error():
    x, generator = np.array([20, 40, 60, 90, 130, 200]), np.random.default_rng(0)
    fits = [
        o.extrapolate(x, [Estimate(y, 0.1) for y in generator.normal(45 - 30 * np.exp(-x / 40), 0.1)])
        for _ in range(100)
    ]
    limits, errors = np.transpose([fit.limit for fit in fits])
    assert limits.mean() == pytest.approx(45, abs=0.03)
    assert errors.mean() == pytest.approx(limits.std(), rel=0.3)
    assert math.isnan(o.extrapolate([1, 2, 3], [Estimate(1, 1), Estimate(math.nan, 1), Estimate(1, 1)]).limit.mean)


def test_the_rate_of_evaporation_skips_the_swelling_and_the_gas():
    time = torch.arange(300.0).double()
    share = (1 - 0.005 * (time - 40)).clamp(0.1, 1)
    assert o.evaporation_rate(series(share), time, 200).item() == pytest.approx(1)
    assert o.evaporation_rate(series([1.0] * 300), time, 200).isnan()
