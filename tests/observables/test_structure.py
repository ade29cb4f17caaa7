"""Configurations with known answers. In the periodic box, each lies across the corner."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from sklearn.cluster import DBSCAN

import torchswarm as ts
from torchswarm import observables as o

pytestmark = pytest.mark.parametrize("space", [ts.Open(), ts.Periodic((60, 50))], ids=repr)
RING = np.exp(2j * math.pi * np.arange(40) / 40)


def film(points, headings, space):
    """From complex positions and real headings, each (N,) or (T, N)."""
    position = torch.view_as_real(torch.tensor(np.atleast_2d(points), dtype=torch.complex128))[None]
    heading = torch.tensor(np.broadcast_to(headings, position.shape[:-1]).astype(float))
    position = space.wrap(position)[0] if space.kind == "periodic" else position
    return ts.Trajectory(
        position, space, heading=heading, speed=torch.ones_like(heading), link_distance=torch.tensor([1.5])
    )


def grid(length, width):
    return np.add.outer(np.arange(length) - (length - 1) / 2, 1j * (np.arange(width) - (width - 1) / 2)).ravel()


def test_two_mills_of_opposite_sense_and_a_stray(space):
    around = np.angle(RING) + math.pi / 2
    run = film([*3 * RING, *(2 * RING[::2] + 12), 8j], [*around, *(around[::2] + math.pi - math.acos(0.6)), 0], space)
    assert o.milling(run).item() == pytest.approx((1 + 0.6) / 2)
    assert o.signed_milling(run).item() == pytest.approx((1 - 0.6) / 2)
    assert o.clustered_share(run, 19).item() == pytest.approx(60 / 61)
    assert o.system_radius(run).item() == pytest.approx(abs(14 - (240 + 8j) / 61))
    assert o.largest_members(run)[0, 0].tolist() == [True] * 40 + [False] * 21
    masses = o.cluster_masses(run)
    assert masses.x[masses.value[0] == 1].tolist() == [1, 20, 40]


def test_the_largest_cluster_has_its_own_heading_and_area(space):
    points = grid(41, 41) * 0.5
    points = points[(points.real / 10) ** 2 + (points.imag / 5) ** 2 <= 1] * np.exp(0.5j)
    run = film([*points, *(RING + 20)], [0.3] * len(points) + [3.0] * 40, space)
    assert o.largest_cluster_polarization(run).item() == pytest.approx(1)
    assert o.largest_cluster_area(run).item() == pytest.approx(len(points) / 4, rel=0.005)


def test_only_a_closed_band_spans_the_box(space):
    band, slanted = np.arange(60) + 0j, np.arange(60) * (1 + 50j / 60)
    broken = np.where(band.real == 30, 5j, band)
    assert o.spanning(film([band, slanted, broken], 0, space))[0].tolist() == [space.kind == "periodic"] * 2 + [0]


def test_dbscan_with_more_samples_leaves_out_the_sparse(space):
    points = np.random.default_rng(0).uniform(-8, 8, (150, 2))
    theirs = DBSCAN(1.1, min_samples=4).fit_predict(points)
    assert o.cluster_labels(film(points @ [1, 1j], 0, space), 1.1, 4)[0, 0].tolist() == theirs.tolist()
    assert theirs.min() == -1 < 2 < theirs.max()


def test_a_flock_that_turns_full_circle_has_no_net_polarization(space):
    turning = film(np.tile(RING, (8, 1)), np.arange(8)[:, None] * math.pi / 4 + 0.1, space)
    assert (o.net_polarization(turning).item(), o.polarization(turning).mean().item()) == pytest.approx((0, 1))
    assert o.net_polarization(turning.cut(0, 2)).item() == pytest.approx(math.cos(math.pi / 8))
    assert o.axis_angle(turning)[0].tolist() == pytest.approx([0.1, math.pi / 4 - 0.1] * 4)
    rates = torch.tensor([-1.0] * 30 + [2.0] * 10).expand(1, 8, 40)
    assert o.signed_spin(dataclasses.replace(turning, turn_rate=rates)).unique().tolist() == [-0.5]


def test_sectors_turn_with_the_flock(space):
    place = np.array(
        [
            0.5,
            -0.5,
            2j,
            -2j,
            6,
            -6,
            6j,
            -6j,
            6 * np.exp(0.38j),
            -6 * np.exp(0.38j),
            6 * np.exp(0.41j),
            -6 * np.exp(0.41j),
        ]
    )
    found = {
        name: one[0, 0].nonzero()[:, 0].tolist() for name, one in o.sectors(film(place * np.exp(2j), 2, space)).items()
    }
    assert found == {"core": [0, 1], "head": [4, 8], "tail": [5, 9], "sides": [6, 7]}


@pytest.mark.parametrize("bend", [0, 0.02])
def test_a_worm_whose_edges_turn_inward(space, bend):
    straight = grid(36, 5)
    along = bend * straight.real
    points = (np.exp(1j * along) * (straight.imag * 1j - 1j / bend) + 1j / bend) if bend else straight
    run = film(points * np.exp(1j), 1 + along - 0.1 * straight.imag, space)
    assert o.orientation_profile(run, bins=5).value[0].tolist() == pytest.approx([0.2, 0.1, 0, -0.1, -0.2], abs=0.005)
    assert o.relative_heading(run)[0, 0].numpy() == pytest.approx(along - 0.1 * straight.imag)


def test_a_file_whose_leader_drops_to_the_back(space):
    run = film([(np.arange(10) + t) % 10 - 5 for t in range(10)], 0, space)
    assert o.leaders(run, 0.2)[0, 1].nonzero()[:, 0].tolist() == [7, 8]
    assert o.leader_turnover(run, [0, 1, 2, 9], share=0.2).value[0].tolist() == [0, 0.5, 1, 0.5]
    assert o.neighbor_turnover(run, [0, 1, 10]).value[0].tolist() == pytest.approx([0, 1 / 9, math.nan], nan_ok=True)


def test_neighbours_part_only_where_the_flock_swells(space):
    swelling = np.where(abs(RING.real) > 0.8, 2, 1)
    run = film([5 * RING, 5 * RING * swelling], 0, space)
    gap = abs(5 * RING[1] - 5) ** 2
    assert o.neighbor_separation(run.cut(0, 1), [0], distance=1).value.item() == pytest.approx(gap)
    run = film([[*5 * RING, 0], [*5 * RING * swelling, 0]], 0, space)
    parted = [o.neighbor_separation(run, [1], sector, 1).value.item() for sector in ("head", "tail", "sides", "core")]
    assert parted == pytest.approx([4 * gap, 4 * gap, gap, math.nan], nan_ok=True)


def test_a_clockwise_carousel_has_positive_speeds_on_its_rim(space):
    run = film([*RING[::4], *4 * RING], np.r_[np.angle(RING[::4]) + math.pi / 6, np.angle(RING) - math.pi / 2], space)
    radius, around = o.tangential_speeds(run)
    assert radius[0, 0].tolist() == pytest.approx([1] * 10 + [4] * 40)
    assert around[0, 0].tolist() == pytest.approx([-0.5] * 10 + [1] * 40)
    assert o.tangential_profile(run, [0, 2, 3, 5]).value[0].tolist() == pytest.approx([-0.5, math.nan, 1], nan_ok=True)
