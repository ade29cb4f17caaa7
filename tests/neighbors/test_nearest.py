import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

import torchswarm as ts


@given(st.integers(2, 80), st.integers(1, 9), st.booleans(), st.sampled_from([0.7, np.inf]), st.integers(0, 99))
def test_the_nearest_are_those_of_a_kd_tree(particles, count, periodic, radius, seed):
    points = np.random.default_rng(seed).random((particles, 2)) ** 3 * (6, 2)  # crowded in a corner
    _, found = cKDTree(points, boxsize=(6, 2) if periodic else None).query(
        points, count + 1, distance_upper_bound=radius
    )
    expected = {(i, j) for i, row in enumerate(found.tolist()) for j in row[1:] if j < particles}
    edges = ts.nearest_graph(torch.tensor(points)[None], count, ts.Periodic((6, 2)) if periodic else None, radius)
    assert sorted(map(tuple, edges.T.tolist())) == sorted(expected)


def test_a_tie_goes_to_the_lower_index_and_a_missing_particle_has_no_neighbour():
    position = torch.tensor([[[0, 0], [torch.nan, 0], [1, 0], [-1, 0.0]]])
    assert ts.nearest_graph(position, 1).T.tolist() == [[0, 2], [2, 0], [3, 0]]
