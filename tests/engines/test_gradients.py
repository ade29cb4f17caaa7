import math

import pytest
import torch
from swarms import CASES, swarm

import torchswarm as ts
from torchswarm.observables import heading_persistence, local_alignment, polarization, speed


@pytest.mark.parametrize("name", CASES)
def test_gradcheck_in_every_parameter_and_the_start(name):
    model, space, state = swarm(name, particles=14)
    model = model.replace(smoothing=0.4)
    values = {key: value for key, value in model.values().items() if key != "dt" and value > 0}

    def final(position, heading, *numbers):
        trial = model.replace(**dict(zip(values, numbers, strict=True)))
        run = ts.simulate(trial, space, state.replace(position=position, heading=heading), 2, 2, engine="tensor")
        return run.unwrapped(), run.velocity

    inputs = [tensor.clone().requires_grad_() for tensor in (state.position, state.heading, *values.values())]
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(final, inputs, eps=1e-7, atol=1e-5, rtol=1e-4, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameter", "statistic", "steps"),
    [
        ("vicsek", "noise", polarization, 2),
        ("vicsek", "radius", polarization, 2),
        ("gregoire", "alignment", polarization, 1),
        ("morin", "anticipation", local_alignment, 20),
        ("morin", "noise", heading_persistence, 20),
        ("newman_sayama", "blind_angle", speed, 10),
        ("shea_stark", "torque", local_alignment, 30),
        ("shea_stark", "radius", polarization, 30),
        ("steering", "alignment_radius", local_alignment, 10),
    ],
)
def test_a_short_gradient_agrees_with_a_finite_difference_of_the_exact_ensemble_mean(name, parameter, statistic, steps):
    model, space, state = swarm(name, particles=30, replicas=300)
    value, width = getattr(model, parameter), 0.1

    def outcome(**values):
        return statistic(ts.simulate(model.replace(**values), space, state, steps))[:, -1]

    higher, lower = (outcome(**{parameter: value * math.exp(shift)}) for shift in (width, -width))
    shift = torch.zeros(300, dtype=torch.float64, requires_grad=True)
    outcome(**{parameter: value * shift.exp()}, smoothing=0.2).sum().backward()
    difference = (higher - lower) / (2 * width)
    error = (shift.grad - difference).std() / math.sqrt(300)
    # Smoothing and the width of the difference each bias the slope by a few per cent.
    assert (
        abs(shift.grad.mean() - difference.mean()) < 4 * error + 0.1 * abs(difference.mean()) < abs(difference.mean())
    )


@pytest.mark.parametrize("name", ["morin", "gregoire", "newman_sayama"])
def test_checkpoints_save_memory_and_leave_the_gradient_alone(name):
    def gradient(every):
        model, space, state = swarm(name)
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: saved.append(tensor.numel()) or tensor, lambda t: t
        ):
            run = ts.simulate(model.learn("noise"), space, state, 20, 5, checkpoint_every=every, engine="tensor")
        polarization(run).mean().backward()
        return model.noise.grad, sum(saved)

    (plain, all_saved), (checkpointed, few_saved) = gradient(0), gradient(6)
    assert plain != 0
    torch.testing.assert_close(checkpointed, plain)
    assert few_saved < all_saved / 20


def test_learning_a_range_of_the_exact_model_warns():
    model, space, state = swarm("morin")
    with pytest.warns(UserWarning, match="radius has no gradient"):
        ts.simulate(model.learn("radius"), space, state, 1)
