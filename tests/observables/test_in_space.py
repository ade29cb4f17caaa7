"""Observables in 3D, against the plane and against shapes whose values are known."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation

import torchswarm as ts
from torchswarm import observables as o
from torchswarm.observables.base import observable_names


def test_a_flat_swarm_that_is_tilted_in_space_measures_as_it_does_in_the_plane():
    model = ts.models.Steering()
    flat = ts.simulate(model, ts.Open(), ts.start.random(model, ts.Open(), 60, 2, dtype=torch.float64), 60, 5)
    flat = flat.as_recorded()
    tilted = ts.Trajectory(flat.position @ torch.from_numpy(Rotation.random(None, 1).as_matrix())[:2], interval=0.25)
    for name in set(observable_names(False, 3)) - {"nematic_order", "asymmetry", "local_density", "correlation_length"}:
        torch.testing.assert_close(o.OBSERVABLES[name](tilted), o.OBSERVABLES[name](flat), msg=name)
    for curve in (o.msd_curve, o.internal_msd, o.heading_correlation, o.neighbor_turnover, o.leader_turnover):
        torch.testing.assert_close(curve(tilted).value, curve(flat).value)
    torch.testing.assert_close(o.net_polarization(tilted), o.net_polarization(flat))


def test_shapes_and_axes_have_their_known_values():
    normal = torch.randn(4, 1, 4000, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    squeezed = normal[:3] * torch.tensor([[1, 1, 1], [1, 1, 0], [1, 0, 0]])[:, None, None]
    run = ts.Trajectory(squeezed, heading=torch.nn.functional.normalize(squeezed, dim=-1))
    assert o.nematic_order(run).flatten().tolist() == pytest.approx([0, 0.25, 1], abs=0.03)
    thinned = ts.Trajectory(squeezed[:, :, :1500])
    assert o.asymmetry(thinned, 1.5).flatten().tolist() == pytest.approx([0, 0.5, 1], abs=0.06)


@pytest.mark.parametrize("particles", [200, 1200])
def test_an_ideal_gas_has_no_structure(particles):
    space = ts.Periodic((5, 6, 7))
    gas = ts.Trajectory(ts.start.random(ts.models.Vicsek(), space, particles, 20).position[None], space)
    assert o.pair_distribution(gas, 0.5, 2.0).mean() == pytest.approx(1, abs=0.02)
    nearest = math.gamma(4 / 3) * (4 / 3 * math.pi * particles / 210) ** (-1 / 3)
    assert o.nearest_neighbor_distance(gas).mean() == pytest.approx(nearest, rel=0.03)
