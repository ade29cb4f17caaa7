import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from papers import delaunay_pairs

from torchswarm.neighbors.mesh import TIE, mesh_rows, new_mesh
from torchswarm.neighbors.voronoi import voronoi_rows


def pairs_of(first, partners):
    return sorted(zip(np.repeat(np.arange(len(first) - 1), np.diff(first)).tolist(), partners.tolist(), strict=True))


def follow(frames, box, radius):
    """For each frame, whether the mesh alone decided, and the pairs."""
    mesh, whole = new_mesh(len(frames[0]), np.array(box, float)), False
    for points in frames:
        whole, *rows = mesh_rows(mesh, whole, points.T.copy(), radius, 0, len(points))
        yield whole and (mesh.margin > TIE).all(), pairs_of(*rows)


@given(
    seed=st.integers(0, 2**31),
    count=st.integers(4, 120),
    size=st.tuples(st.floats(2.1, 4), st.floats(2.1, 4)),
    scale=st.sampled_from([1, 3, 40]),
    spread=st.sampled_from([0.3, 1, 5]),
    step=st.sampled_from([0.01, 0.1, 2]),
)
def test_the_neighbours_stay_qhulls_as_the_particles_move(seed, count, size, scale, spread, step):
    random, box = np.random.default_rng(seed), scale * np.array(size)
    frames = (spread * random.normal(size=(count, 2)) + step * random.normal(size=(6, count, 2)).cumsum(0)) % box
    for points, (decided, pairs) in zip(frames, follow(frames, box, 1.0), strict=True):
        assert pairs == sorted(delaunay_pairs(points, 1.0, tuple(box)))
        assert decided or count < 30  # among few, an edge between two images of one pair can be a tie


@given(seed=st.integers(0, 2**31), count=st.integers(1, 30), sites=st.sampled_from([3, 8]))
def test_ties_and_particles_in_one_place_change_nothing(seed, count, sites):
    box, random = np.array([4.0, 4.0]), np.random.default_rng(seed)
    frames = random.integers(0, sites, (6, count, 2)) / 2
    frames[1::3] += random.random((2, count, 2)) / 9
    for points, (_, pairs) in zip(frames, follow(frames, box, 2.0), strict=True):
        assert pairs == pairs_of(*voronoi_rows(points.T.copy(), box, 2.0, 0, count))


@pytest.mark.parametrize("cut", [0, 17, 60])
def test_a_share_of_the_particles_gets_all_its_pairs(cut):
    xy, box = 5 * np.random.default_rng(0).random((2, 60)), np.array([5.0, 5.0])
    whole = pairs_of(*voronoi_rows(xy, box, 1.0, 0, 60))
    for search in (voronoi_rows, lambda xy, box, *rest: mesh_rows(new_mesh(60, box), False, xy, *rest)[1:]):
        for own in (range(cut), range(cut, 60)):
            wanted = [(i, j) for i, j in whole if i in own or j in own]
            assert pairs_of(*search(xy, box, 1.0, own.start, own.stop)) == wanted
