import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import DBSCAN
from swarms import still, swarm

import torchswarm as ts
from torchswarm import observables as o
from torchswarm.observables import OBSERVABLES, Series

ANGLES = torch.arange(60, dtype=torch.float64) * 2 * math.pi / 60
RING = 3 * torch.stack([ANGLES.cos(), ANGLES.sin()], -1)
SPACES = pytest.mark.parametrize("space", [ts.Open(), ts.Periodic((20, 16))], ids=repr)


def recorded(position, space=None, interval=1.0):
    position = torch.as_tensor(position, dtype=torch.float64)[None]
    return ts.Trajectory(
        space.wrap(position)[0] if isinstance(space, ts.Periodic) else position, space or ts.Open(), interval
    )


@SPACES
def test_a_recorded_mill_that_lies_across_the_corner(space):
    phase = ANGLES + 0.01 * torch.arange(8)[:, None]
    run = recorded(3 * torch.stack([phase.cos(), phase.sin()], -1), space, interval=0.1)
    expected = {
        "polarization": 0,
        "speed": 0.3,
        "nearest_neighbor_distance": 6 * math.sin(math.pi / 60),
        "local_alignment": math.cos(2 * math.pi / 60),
        "heading_persistence": math.cos(0.01),
        "spin": 1,
        "spread": 3,
        "curvature": 1 / 3,
        "halting": 0,
        "angular_momentum": 1,
        "absolute_angular_momentum": 1,
        "largest_cluster": 1,
        "cluster_radius": 3,
        "asymmetry": 0,
        "relative_diffusion": 0,
    }
    assert {name: value.mean for name, value in o.measure(run, expected).items()} == pytest.approx(expected, abs=2e-5)


def test_a_double_mill_has_only_absolute_angular_momentum():
    run = still(RING, ANGLES + math.pi / 2 * (-1) ** torch.arange(60))
    assert (o.angular_momentum(run).item(), o.absolute_angular_momentum(run).item()) == pytest.approx((0, 1), abs=1e-6)


def test_polarization_counts_headings_and_halting_counts_speeds():
    run = still(RING[:4], [0, 0, math.pi / 2, math.pi / 2], speed=[5, 0.1, 2, 2])
    assert o.polarization(run).item() == pytest.approx(math.sqrt(0.5))
    assert (o.halting(run).item(), o.halting(run, threshold=3).item()) == (0.25, 0.75)


@SPACES
def test_clusters_of_known_shape(space):
    line = [(x % 20 if space.kind == "periodic" else x, 0) for x in range(-3, 4)]
    run = still([*line, (9, 8), (10, 8), (5, 5)], space=space)
    assert o.largest_cluster(run, 1.5).item() == pytest.approx(0.7)
    assert o.cluster_radius(run, 1.5).item() == pytest.approx((3 + 0.5 + 0) / 3)
    assert o.asymmetry(run, 1.5, larger_than=3).item() == pytest.approx(1)


def test_a_swarm_that_doubles_in_size_has_a_relative_diffusion_of_three_quarters():
    assert o.relative_diffusion(recorded(torch.stack([RING, 2 * RING]))).item() == pytest.approx(0.75)


@given(st.integers(0, 2**31), st.floats(0.2, 2))
def test_clusters_and_neighbours_agree_with_scikit_learn_and_all_pairs(seed, distance):
    points = np.random.default_rng(seed).uniform(0, 9, (70, 2))
    offset = np.abs(points[:, None] - points)
    matrix = np.linalg.norm(np.minimum(offset, 9 - offset), axis=-1)
    theirs, run = (
        DBSCAN(distance, min_samples=1, metric="precomputed").fit_predict(matrix),
        still(points, space=ts.Periodic(9)),
    )
    ours = o.cluster_labels(run, distance)[0, 0].numpy()
    assert ((ours[:, None] == ours) == (theirs[:, None] == theirs)).all()
    assert o.nearest_neighbor_distance(run).item() == pytest.approx(np.sort(matrix)[:, 1].mean())


@SPACES
def test_the_tree_for_large_swarms_finds_the_same_neighbours(space, monkeypatch):
    position = 16 * torch.rand(3, 200, 2, generator=torch.Generator().manual_seed(0))
    position[0, :20], position[1, 1:], position[2, 5] = torch.nan, torch.nan, position[2, 6]
    expected = o.nearest_neighbor_distance(recorded(position, space))
    monkeypatch.setattr("torchswarm.neighbors.frames.FEW", 0)
    torch.testing.assert_close(o.nearest_neighbor_distance(recorded(position, space)), expected, equal_nan=True)


def test_a_gap_gives_no_speed_and_no_spike():
    run = recorded([[[x, 0]] for x in (0, 1, math.nan, 3, 4)])
    assert o.speed(run)[0].tolist() == pytest.approx([1, math.nan, math.nan, 1], nan_ok=True)


@pytest.mark.parametrize("name", OBSERVABLES)
def test_an_individual_that_is_always_missing_changes_nothing_and_replicas_do_not_mix(name):
    run = ts.simulate(*swarm("vicsek", particles=60), 6).as_recorded()
    ghost = torch.full_like(run.position[:, :, :1], torch.nan)
    haunted = ts.Trajectory(torch.cat([ghost, run.position], 2)[1:], run.space)
    torch.testing.assert_close(OBSERVABLES[name](haunted)[0], OBSERVABLES[name](run)[1], equal_nan=True)


@pytest.mark.parametrize("name", [name for name, observable in OBSERVABLES.items() if observable.differentiable])
def test_gradients_are_right_with_values_missing(name):
    generator = torch.Generator().manual_seed(0)
    position = torch.rand(1, 5, 7, 2, generator=generator, dtype=torch.float64, requires_grad=True)
    gaps = torch.zeros(1, 5, 7, 1).index_put(
        (torch.tensor(0), torch.tensor([1, 3]), torch.tensor([2, 5])), torch.tensor(math.nan)
    )
    observable = OBSERVABLES[name]
    space = ts.Circle(3) if observable.needs_wall else ts.Periodic(3)
    assert torch.autograd.gradcheck(lambda x: observable.series(ts.Trajectory(x + gaps, space)).mean(), position)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (2, 2), (4, 1), (0, 3)])
def test_too_little_data_gives_nan_and_no_crash(shape):
    results = o.measure(recorded(torch.rand(*shape, 2, generator=torch.Generator().manual_seed(0))))
    assert math.isnan(results["speed"].mean) == (shape[0] < 2)
    assert math.isnan(results["nearest_neighbor_distance"].mean) == (shape[1] < 2 or not shape[0])


@pytest.mark.parametrize("replicas", [1, 4])
@pytest.mark.parametrize("memory", [0, 0.9])
def test_error_bars_match_the_closed_form_of_a_correlated_series(memory, replicas):
    from scipy.signal import lfilter

    values = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(100, replicas, 2200)))[..., 200:]
    errors = [o.estimate(Series(torch.tensor(one), torch.ones(one.shape))).stderr for one in values]
    assert np.mean(errors) == pytest.approx(1 / (1 - memory) / math.sqrt(2000 * replicas), rel=0.08)


def test_replicas_in_different_states_give_the_error_of_their_means():
    levels = torch.tensor([0.1, 0.9, 0.8, 0.2], dtype=torch.float64)
    result = o.estimate(Series(levels[:, None].expand(4, 500), torch.ones(4, 500)))
    assert result == pytest.approx((0.5, levels.std().item() / 2), rel=1e-4)
