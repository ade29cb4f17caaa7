"""The closed forms against the models' own laws, and against brute force."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize

import torchswarm as ts
from torchswarm import observables as o
from torchswarm.models import Morin, SheaStark
from torchswarm.models.shea_stark import CONTACT
from torchswarm.theory import morin, shea_stark
from torchswarm.theory.gregoire import MeanField, surface_tension


def torque(angle, others, radius, headings=0.0, cohesion_ratio=0.5):
    """On a particle at the origin, by the model's pair law, for T0 = 1."""
    from torchswarm.engines.tensor import TensorEngine

    model = SheaStark(torque=1, radius=radius, cohesion_ratio=cohesion_ratio)
    position = torch.tensor(np.column_stack([np.r_[0, others.real], np.r_[0, others.imag]]))[None]
    state = ts.State.of(position, torch.tensor(np.r_[angle, np.broadcast_to(headings, others.shape)])[None])
    edges = torch.stack([torch.zeros(len(others), dtype=torch.long), 1 + torch.arange(len(others))])
    return TensorEngine(model, ts.Open(), state, "cells", 0).interactions(state, edges)[1][1][0, 0].item()


def sheet(low, high, rings=40, spokes=300):
    """Points that share the unit disc's sector between two angles evenly, and their density."""
    radii, angles = np.sqrt((np.arange(rings) + 0.5) / rings), low + (high - low) * (np.arange(spokes) + 0.5) / spokes
    return np.outer(radii, np.exp(1j * angles)).ravel(), rings * spokes / ((high - low) / 2)


@pytest.mark.parametrize("ratio", [0.5, 1.3])
@pytest.mark.parametrize("angle", [-1.0, 0.0, 0.4, 2.5])
def test_the_torques_at_an_edge_and_a_tip_are_the_models(angle, ratio):
    points, density = sheet(0, math.pi)
    assert torque(angle, points, 1, 0, ratio) / density == pytest.approx(shea_stark.edge_torque(angle, ratio), abs=1e-4)
    assert torque(shea_stark.edge_tilt(ratio), points, 1, 0, ratio) / density == pytest.approx(0, abs=1e-4)
    points, density = sheet(math.pi - 0.6, math.pi + 0.6)
    expected = shea_stark.tip_torque(angle, 0.6, ratio)
    assert torque(angle, points, 1, 0, ratio) / density == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("radius", "published"), [(2, 0.2434), (3, 0.2589), (4, 0.2684)])
def test_the_layers_of_a_hexagonal_sheet_feel_no_torque_at_their_tilts(radius, published):
    outer, inner = shea_stark.hexagonal_tilts(radius * CONTACT)
    assert outer == pytest.approx(published, abs=5e-5)
    sites = np.array(
        [CONTACT * (i + j / 2 + 0.75**0.5 * j * 1j) for i in range(-9, 10) for j in range(-1, 6) if i or j]
    )
    reach = radius * CONTACT * 1.000001
    assert torque(outer, sites[sites.imag > -0.1], reach) == pytest.approx(0, abs=1e-9)
    assert torque(inner, sites, reach, np.where(sites.imag < -0.1, outer, 0)) == pytest.approx(0, abs=1e-9)


def test_a_wide_view_of_a_hexagonal_sheet_sees_a_uniform_one():
    assert shea_stark.edge_tilt() == pytest.approx(math.atan(1 / math.pi))
    assert shea_stark.hexagonal_tilts(300)[0] == pytest.approx(shea_stark.edge_tilt(), abs=1e-3)


@pytest.mark.parametrize("peclet", [80, 2])
def test_free_particles_follow_the_closed_forms(peclet):
    model, space = SheaStark(torque=0, epsilon=0, peclet=peclet, dt=2e-3), ts.Periodic(100)
    run = ts.simulate(model, space, ts.start.lattice(model, space, 1000), 10_000, 50)
    msd, correlation = o.msd_curve(run, 30), o.heading_correlation(run, 30)
    assert msd.value[0].numpy() == pytest.approx(shea_stark.free_msd(msd.x, peclet), rel=0.03)
    assert correlation.value[0].numpy() == pytest.approx(shea_stark.free_heading_correlation(msd.x), abs=0.02)


@pytest.mark.parametrize("anticipation", [0.4, 1.2, 2.0])
def test_two_spinning_particles_circle_and_relax_as_the_linear_theory_says(anticipation):
    model = Morin(anticipation=anticipation, noise=0, speed=0.2, relaxation_time=2, dt=1e-3)
    state = ts.State.of(torch.zeros(1, 2, 2).double(), torch.tensor([[0, 1e-4]]))
    run = ts.simulate(model, ts.Open(), state.replace(turn=torch.ones(1, 2).double()), 1000, 1000)
    assert o.curvature(run).item() == pytest.approx(morin.curvature(anticipation, 0.2, 2), rel=1e-4)
    rate = -math.log(run.heading.diff().item() / 1e-4) / 2  # each of the two moves toward the other
    assert rate == pytest.approx(morin.relaxation_rate(anticipation, 2), rel=1e-3)


def test_the_spin_dies_above_the_mean_field_onset_and_lives_below():
    model = Morin(anticipation=1.0, noise=morin.spinning_onset(1.0) * np.array([0.7, 1.3]), radius=1.4)
    state = ts.start.aligned(model, ts.Periodic(3), 400, 2)
    below, above = o.spin(ts.simulate(model, ts.Periodic(3), state, 200, 10, warmup_steps=200)).mean(1)
    assert below > 0.5 > 0.2 > above


def test_the_spread_of_a_uniform_box_is_its_integral():
    assert morin.uniform_spread(6, 2) == pytest.approx(integrate.dblquad(math.hypot, 0, 3, 0, 1)[0] / 3)


@pytest.mark.parametrize("share", [0.5, 0.99, 1.05, 1.5, 3])
def test_the_mean_field_minimises_its_free_energy_and_the_gas_ends_where_that_bends(share):
    values = {"temperature": 0.7, "attraction": 1.3, "core_area": 0.4, "speed": 1.2}
    field = MeanField(1.5, **values)
    alignment = share * field.critical_alignment()
    coupling = alignment * 1.5 * math.pi * 1.2**2 / 0.7

    def energy(m):
        return coupling * m * m / 2 - math.log(
            integrate.quad(lambda a: math.exp(coupling * m * math.cos(a)), 0, 2 * math.pi)[0]
        )

    best = optimize.minimize_scalar(energy, bounds=(0, 1), options={"xatol": 1e-7}).x
    assert field.polarization(alignment) == pytest.approx(best, abs=1e-4)
    limit = field.gas_limit(alignment)
    bend = np.diff([rho * MeanField(rho, **values).free_energy(alignment, limit) for rho in (1.499, 1.5, 1.501)], 2)
    assert bend.item() / 1e-6 == pytest.approx(0, abs=1e-3)
    phases = [field.phase(alignment, limit + step).removeprefix("moving_" * (share > 1)) for step in (-0.1, 0.1)]
    assert phases == ["gas", "liquid"]


def test_a_disc_that_shrinks_by_its_curvature_gives_back_its_surface_tension():
    radius = integrate.solve_ivp(lambda t, r: -0.3 / r, (0, 50), [10], rtol=1e-9).y[0, -1]
    assert surface_tension(4 * math.pi * (10**2 - radius**2) / 50, local_density=4) == pytest.approx(0.3)
