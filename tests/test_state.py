"""States that users build themselves."""

import pytest
import torch

import torchswarm as ts

pytestmark = pytest.mark.filterwarnings("error:The noise repeats")
MODEL, SPACE = ts.models.Vicsek(), ts.Periodic(8.0)
START = ts.start.random(MODEL, SPACE, 20, dtype=torch.float64)


def looped(again, model=MODEL):
    state = START
    for _ in range(4):
        state = again(ts.simulate(model, SPACE, state, 1).final)
    return state


@pytest.mark.parametrize(
    "again",
    [
        lambda last: ts.State.of(last.position, last.heading),
        lambda last: ts.State.of(last.position[0].numpy() + 0.01, last.heading[0].numpy() + 0.2),
        lambda last: ts.State.of(last.position + 2, last.heading, seed=7),
        lambda last: START.replace(position=last.position[:, :], heading=0 * last.heading),
    ],
    ids=["as it is", "steered", "carried off", "replaced"],
)
def test_a_loop_that_draws_the_same_noise_again_gets_a_warning(again):
    with pytest.warns(UserWarning, match=r"The noise repeats.*step=run\.final\.step"):
        looped(again)
    looped(again, ts.models.Vicsek(noise=0))


def test_a_loop_that_counts_its_steps_on_is_the_unbroken_run():
    whole = ts.simulate(MODEL, SPACE, START, 4).final
    assert torch.equal(
        looped(lambda last: ts.State.of(last.position, last.heading, step=last.step)).heading, whole.heading
    )


def test_the_same_noise_for_other_starts_gets_no_warning():
    torch.manual_seed(0)
    for k in range(6):
        ts.simulate(MODEL, SPACE, ts.State.of(START.position + 0.01 * k, START.heading), 1)
        ts.simulate(MODEL, SPACE, ts.State.of(8 * torch.rand(20, 2), torch.randn(20)), 1)


@pytest.mark.parametrize(("typed", "meant"), [("spinn", "spin"), ("sped", "speed")])
def test_a_misspelt_variable_is_refused_with_the_nearest_name(typed, meant):
    state = ts.State.of(START.position, START.heading, **{typed: 1.0})
    for start in (state, state.to(dtype=torch.float32)[0].reseed(2)):
        with pytest.raises(ts.InputError, match=f"'{typed}'. Did you mean '{meant}'"):
            ts.simulate(ts.models.InertialSpin(), SPACE, start, 1, engine="tensor")


def test_one_models_state_can_still_be_handed_to_another():
    spinning = ts.models.InertialSpin()
    final = ts.simulate(spinning, SPACE, ts.State.of(START.position, 0.0, spin=1.0), 1, engine="tensor").final
    for state in (final, ts.start.random(spinning, SPACE, 20)):
        assert "spin" in state.variables and not ts.simulate(MODEL, SPACE, state, 1).variables
