"""The known states of the models and parts that no reproduction covers."""

import numpy as np
import pytest
import torch

import torchswarm as ts
from torchswarm.config import load_config
from torchswarm.models import CuckerSmale, Steering, Vicsek


def run_of(preset, *overrides):
    config = load_config(preset, overrides)
    model, run = config.build_model(), config.run
    start = config.build_start(model)
    return ts.simulate(model, config.space.build(), start, run.steps, run.every, warmup_steps=run.warmup_steps)


@pytest.mark.parametrize(("radius", "state"), [(1, "swarm"), (6, "mill"), (10, "parallel")])
def test_couzins_states_follow_the_zone_of_orientation(radius, state):
    states = ts.observables.classify(run_of("couzin", f"model.orientation_radius={radius}", "replicas=5"), "couzin")
    assert states.count(state) >= 3, states


def mean_field(coupling, noise, time=60.0, dt=0.004, modes=16):
    """The species' mean directions over time, from the Fourier modes ⟨exp(ikθ)⟩ of their Fokker–Planck equation."""
    k = np.arange(modes + 2)
    f, path = 0.5**k * np.exp(1j * np.outer([0, 1], k)), []
    for _ in range(round(time / dt)):
        field = (np.array(coupling) / 2 @ f[:, 1])[:, None]  # half of the neighbours are of each species
        f[:, 1:-1] += dt * (
            k[1:-1] / 2 * (field * f[:, :-2] - field.conj() * f[:, 2:]) - noise * k[1:-1] ** 2 * f[:, 1:-1]
        )
        f[:, -1] = 0
        path.append(f[:, 1].copy())
    return np.array(path[len(path) // 2 :]), dt


def order_rate_and_lag(path, interval):
    turns = np.angle(path[1:] / path[:-1])
    return np.abs(path).mean(), abs(turns.mean()) / interval, abs(np.angle((path[:, 0] / path[:, 1]).mean()))


def species_directions(run):
    return np.stack([torch.view_as_complex(run.of_species(name).direction[0].mean(1)).numpy() for name in "ab"], 1)


def test_non_reciprocal_alignment_rotates_as_mean_field_predicts():
    """The chiral state of Fruchart, Hanai, Littlewood and Vitelli, Nature 592, 363 (2021)."""
    run = run_of("chiral", "model.dt=0.02", "particles=800", "replicas=1", "run.steps=2000")
    expected = order_rate_and_lag(*mean_field([[2, 2], [-2, 2]], 0.2))
    assert expected[1] > 0.5
    assert order_rate_and_lag(species_directions(run), run.interval) == pytest.approx(expected, rel=0.05)


def test_reciprocal_alignment_does_not_rotate():
    run = run_of("chiral", "model.alignment_b_to_a=2", "replicas=1")
    order, rate, lag = order_rate_and_lag(species_directions(run), run.interval)
    assert (order > 0.9, rate < 0.02, lag < 0.05) == (True, True, True)


def test_rods_share_an_axis_and_no_direction():
    found = ts.observables.measure(
        run_of("nematic", "particles=512", "space.size=12"), ["nematic_order", "polarization"]
    )
    assert found["nematic_order"].mean > 0.85
    assert found["polarization"].mean < 0.3


def test_cucker_and_smales_flock_takes_the_mean_velocity_of_its_start():
    model = CuckerSmale(decay=0.3, coupling=2)
    state = ts.start.random(model, ts.Open(), 50, 2, dtype=torch.float64)
    mean = (torch.stack([state.heading.cos(), state.heading.sin()], -1) * state.speed[..., None]).mean(1, keepdim=True)
    velocity = ts.simulate(model, ts.Open(), state, 1000, 1000).velocity[:, 0]
    torch.testing.assert_close(velocity, mean.expand_as(velocity), atol=1e-8, rtol=0)


def test_two_of_cucker_and_smales_particles_part_if_the_coupling_decays_fast():
    # For β = 1 the gap x and the relative speed w keep w + K·arctan(x).
    state = ts.State.of(torch.zeros(1, 2, 2, dtype=torch.float64), torch.tensor([[0, np.pi]], dtype=torch.float64), 1)
    run = ts.simulate(CuckerSmale(decay=1, dt=1e-3), ts.Open(), state, 20_000, 20_000)
    gap, speed = (values[0, 0, 0, 0] - values[0, 0, 1, 0] for values in (run.position, run.velocity))
    assert (speed + gap.atan()).item() == pytest.approx(2, abs=2e-3)


def test_nearest_neighbours_keep_a_flock_in_order_however_thin_it_is():
    space, orders = ts.Periodic(400), []
    for model in Vicsek(noise=0.1), Vicsek(noise=0.1, neighbors="nearest"):
        run = ts.simulate(model, space, ts.start.aligned(model, space, 200), 300, 10, warmup_steps=300)
        orders.append(ts.observables.polarization(run).mean().item())
    assert orders[0] < 0.3 < 0.8 < orders[1]


def test_a_parameter_of_a_pair_of_species_has_the_gradient_of_finite_differences():
    model, space = Steering(species=["a", "b"], alignment_a_to_b=-1.0), ts.Periodic(20)
    state = ts.start.random(model, space, 60, dtype=torch.float64)

    def order(model):
        return ts.observables.polarization(ts.simulate(model, space, state, 5).of_species("a")).mean()

    low, high = (order(model.replace(alignment_a_to_b=-1 + shift)) for shift in (-1e-6, 1e-6))
    order(model.learn("alignment_a_to_b")).backward()
    assert model.alignment_a_to_b.grad.item() == pytest.approx((high - low).item() / 2e-6, rel=1e-5)


def test_species_are_stored_with_a_run_and_exported(cli, tmp_path):
    assert (
        cli("simulate", "chiral", "particles=9", "model.species={a: 2, b: 1}", "run.steps=20", "--out", tmp_path)[0]
        == 0
    )
    run = ts.read(tmp_path)
    assert run.species == {"a": 6, "b": 3}
    assert torch.equal(run.of_species("b").position, run.position[:, :, 6:])
    assert ts.to_pandas(run[0]).groupby("species").size().to_dict() == {"a": 6 * run.frames, "b": 3 * run.frames}


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"species": ["a", "a"]}, "different names"),
        ({"species": {"a": 0}}, "above 0"),
        ({"species": ["a", "b"], "alignment_a_to_c": 1}, "Did you mean 'alignment_a_to_"),
        ({"species": ["a", "b"], "speed_a_to_b": 1}, "not to a pair"),
        ({"neighbors": "nearest", "neighbor_count": 0}, "at least 1"),
    ],
)
def test_species_and_neighbours_that_make_no_sense_are_refused(values, words):
    with pytest.raises(ts.InputError, match=words):
        Steering(**values)
