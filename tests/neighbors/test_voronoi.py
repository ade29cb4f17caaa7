import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from papers import delaunay_pairs

import torchswarm as ts


def pairs(points, radius, space=None):
    return [tuple(pair) for pair in ts.voronoi_graph(torch.as_tensor(points), radius, space).T.tolist()]


@given(
    seed=st.integers(0, 2**31),
    count=st.integers(4, 150),
    size=st.tuples(st.floats(2, 4), st.floats(2, 4)),
    scale=st.sampled_from([1, 3, 40]),
    spread=st.sampled_from([0.3, 1, 5]),
    periodic=st.booleans(),
)
def test_neighbours_are_qhulls(seed, count, size, scale, spread, periodic):
    points, box = spread * np.random.default_rng(seed).normal(size=(count, 2)), None
    if periodic:
        box = (scale * size[0], scale * size[1])
        points %= box
    assert pairs(points, 1.0, box and ts.Periodic(box)) == sorted(delaunay_pairs(points, 1.0, box))


def test_an_infinite_radius_gives_the_whole_triangulation():
    points = np.random.default_rng(0).normal(size=(200, 2))
    assert pairs(points, math.inf) == sorted(delaunay_pairs(points, math.inf))


def test_a_particle_beyond_the_radius_can_cut_an_edge():
    near = [(0.0, 0.0), (0.9, 0.0), (0.45, -0.05)]
    assert (0, 1) in pairs(near, 1.0)
    assert (0, 1) not in pairs([*near, (0.45, 2.5)], 1.0)


@pytest.mark.parametrize("spacing", [1.0, 0.3])
def test_a_square_lattice_has_four_neighbours(spacing):
    points = spacing * torch.cartesian_prod(*[torch.arange(6, dtype=torch.float64)] * 2)
    assert ts.voronoi_graph(points, 2.5 * spacing, ts.Periodic(6 * spacing))[0].bincount().tolist() == [4] * 36


def test_degenerate_swarms():
    assert pairs([(0.0, 0), (0.4, 0), (0.8, 0)], 1.0) == [(0, 1), (1, 0), (1, 2), (2, 1)]
    assert pairs([(1.0, 1), (1.0, 1)], 1.0) == [(0, 1), (1, 0)]
    assert pairs([[(0.0, 0), (9, 9)], [(math.nan, 0), (0, 0)], [(0, 0), (0.5, 0)]], 1.0) == [(4, 5), (5, 4)]
