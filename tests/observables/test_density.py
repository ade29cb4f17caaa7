"""The measures of active matter, against freud, direct sums and closed forms."""

import math

import freud
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import torchswarm as ts
from torchswarm import observables as o
from torchswarm.fit.targets.statistics import curve, lag_of, resolve
from torchswarm.neighbors import shells
from torchswarm.observables.structure import STRUCTURES
from torchswarm.ops import Vector

BOXES = [ts.Periodic((12, 9)), ts.Periodic((6, 7, 8))]
IN_BOXES = pytest.mark.parametrize("space", BOXES, ids=repr)
ARENAS = [ts.Circle(6), ts.Rectangle((12, 9)), ts.Channel((12, 9), obstacles=[ts.Circle(2, (5, 4))]), ts.Sphere(5)]


def gas(space, particles=300, frames=1, seed=0):
    """Particles that are placed and headed independently in each frame."""
    random, shape = np.random.default_rng(seed), (frames, 4 * particles, space.dimensions)
    points = torch.from_numpy(space.corner + random.random(shape) * space.size)
    if space.walled:
        points = torch.stack([frame[space.wall(Vector.of(frame)).distance > 0][:particles] for frame in points])
    headings = Vector.of(torch.from_numpy(random.normal(size=shape))[None, :, :particles]).unit()
    heading = headings.angle() if space.dimensions == 2 else headings.tensor()
    speed = torch.from_numpy(0.5 + random.random((1, frames, particles)))
    return ts.Trajectory(points[None, :, :particles], space, heading=heading, speed=speed, link_distance=torch.ones(1))


def for_freud(run):
    points = run.position[0, 0].numpy() - np.array(run.space.size) / 2
    return freud.Box(*run.space.size, is2D=run.dimensions == 2), np.pad(points, ((0, 0), (0, 3 - run.dimensions)))


def lattice(space):
    row, column = torch.cartesian_prod(torch.arange(10.0), torch.arange(12.0)).double().T
    return ts.Trajectory(torch.stack([column + row % 2 / 2, row * 0.75**0.5], -1)[None, None], space)


@IN_BOXES
def test_local_densities_are_freuds(space):
    run = gas(space)
    theirs = freud.density.LocalDensity(2.0, 0.0).compute(for_freud(run)).density
    assert o.local_densities(run, 2.0)[0, 0].numpy() == pytest.approx(theirs, rel=1e-5)
    found = o.density_distribution(run, 2.0)
    chances = found.value[0] * found.x[1]
    assert (chances.sum().item(), (chances * found.x).sum().item()) == pytest.approx((1, theirs.mean()))


@settings(max_examples=20)
@given(seed=st.integers(0, 2**31), particles=st.integers(30, 300))
def test_the_bond_order_is_freuds_on_voronoi_neighbours(seed, particles):
    run = gas(BOXES[0], particles, seed=seed)
    neighbours = freud.locality.Voronoi().compute(for_freud(run)).nlist
    bonds = np.exp(6j * np.angle(neighbours.vectors @ (1, 1j, 0)))
    theirs = np.array([bonds[neighbours.query_point_indices == i].mean() for i in range(particles)])
    if neighbours.distances.max() < min(run.space.size) / 2:  # freud's own order takes each bond the short way round
        theirs = freud.order.Hexatic(6).compute(for_freud(run), neighbours).particle_order
    assert o.bond_order(run)[0, 0].numpy() == pytest.approx(theirs, abs=2e-3)  # freud is in float32
    assert (o.hexatic(run).item(), o.global_hexatic(run).item()) == pytest.approx(
        (abs(theirs).mean(), abs(theirs.mean())), abs=1e-4
    )


def test_in_open_space_the_bonds_are_qhulls_and_a_twin_changes_nothing():
    points = np.random.default_rng(0).normal(size=(200, 2)) + 1e4
    first, partners = Delaunay(points - 1e4).vertex_neighbor_vertices
    bonds = [(points[partners[first[i] : first[i + 1]]] - points[i]) @ (1, 1j) for i in range(200)]
    theirs = [np.exp(6j * np.angle(one)).mean() for one in bonds]
    run = ts.Trajectory(torch.from_numpy(np.vstack([points, points[:1]]))[None, None])
    assert o.bond_order(run)[0, 0].numpy() == pytest.approx([*theirs, theirs[0]])


def test_a_triangular_lattice_is_hexatic_and_a_square_one_is_not():
    run = lattice(ts.Periodic((12, 10 * 0.75**0.5)))
    assert (o.hexatic(run).item(), o.global_hexatic(run).item()) == pytest.approx((1, 1))
    square = torch.cartesian_prod(*[torch.arange(8.0)] * 2)[None, None]
    assert o.hexatic(ts.Trajectory(square, ts.Periodic(8))).item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("space", BOXES + ARENAS, ids=repr)
def test_an_ideal_gas_has_a_variance_equal_to_the_mean_and_a_structure_factor_of_one(space):
    run = gas(space, 200, 300)
    boxes, waves = o.number_fluctuations(run, min(space.size) / 3.5), o.structure_factor(run, 3.0, 4)
    assert len(boxes.x) > 1 and waves.samples[0, -1] > 0
    assert ((boxes.value / boxes.x - 1).abs() < 4 * ((2 + 1 / boxes.x) / boxes.samples).sqrt()).all()
    # Each wave has its opposite among the samples. In an arena, the box has up to twice as many as are independent.
    known = waves.samples > 0
    assert ((waves.value - 1).abs() < 4 * (4 * run.particles / waves.samples).sqrt())[known].all()


def test_a_lattice_has_no_fluctuations_and_clumps_have_giant_ones():
    square = ts.Trajectory(torch.cartesian_prod(*[torch.arange(12.0) + 0.5] * 2)[None, None], ts.Periodic(12))
    assert o.number_fluctuations(square, [1, 2, 3]).value.tolist() == [[0, 0, 0]]
    half = ts.Trajectory(square.position, ts.Periodic((24, 12)))
    assert o.number_fluctuations(half, [1, 2]).exponent(0, 9).item() == pytest.approx(2, abs=0.01)


@IN_BOXES
def test_the_structure_factor_is_the_direct_sum(space):
    run = gas(space, 100)
    orders = torch.cartesian_prod(*[torch.arange(-10.0, 11)] * space.dimensions).double()
    waves = orders * math.tau / torch.tensor(space.size, dtype=torch.float64)
    direct = (1j * (waves @ run.position[0, 0].T)).exp().sum(-1).abs().square() / 100
    index = (waves.norm(dim=-1) / 0.5).ceil() - 1
    expected = torch.stack([direct[index == k].mean() for k in range(10)])
    torch.testing.assert_close(o.structure_factor(run, 5.0, 10).value[0], expected, rtol=1e-4, atol=0, equal_nan=True)


def test_the_structure_factor_is_freuds():
    """In a cube, freud's waves are those of one octant. A swarm with the cube's mirror planes has the same in all."""
    corner = 4 * np.random.default_rng(0).random((20, 3))
    points = np.concatenate([4 + corner * signs for signs in np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T])
    run = ts.Trajectory(torch.from_numpy(points)[None, None], ts.Periodic(8, 3))
    theirs = freud.diffraction.StaticStructureFactorDirect(bins=100, k_max=2.0, k_min=0.0).compute(for_freud(run)).S_k
    ours = o.structure_factor(run, 2.0, 100).value[0].numpy()
    both = ~np.isnan(ours + theirs)
    assert both.sum() >= 5 and ours[both] == pytest.approx(theirs[both], rel=1e-3)


def test_the_velocity_correlation_is_freuds():
    run = gas(BOXES[0])
    excess = (run.velocity[0, 0] - run.velocity[0, 0].mean(0)).numpy() @ (1, 1j)
    theirs = freud.density.CorrelationFunction(8, 4.0).compute(for_freud(run), excess).correlation.real
    assert o.velocity_correlation(run, 4.0, 8).value[0].numpy() == pytest.approx(theirs / excess.var(), abs=2e-5)


@pytest.mark.parametrize("particles", [1500, 20_000], ids=["all_pairs", "sampled"])
@pytest.mark.parametrize(("dimensions", "zero"), [(2, 2.4048), (3, math.pi)])
def test_a_wave_of_velocity_has_the_correlation_length_of_its_closed_form(particles, dimensions, zero):
    """Over all directions of a pair, cos(k·r) is J₀(kr) in the plane, and sin(kr)/kr in 3D."""
    run = gas(ts.Periodic(10, dimensions), particles)
    phase = math.tau / 5 * run.position[..., 0]
    velocity = torch.stack([phase.cos(), phase.sin(), 0 * phase][:dimensions], -1) + 3
    moving = ts.Trajectory(torch.cat([run.position, run.position + 1e-3 * velocity], 1), run.space)
    assert (particles**2 > shells.ALL_PAIRS) == (particles > 2000)
    assert o.correlation_length(moving).item() == pytest.approx(zero / (math.tau / 5), rel=0.03)


def test_a_rigid_flock_has_no_correlation_length():
    run = gas(BOXES[0])
    assert o.correlation_length(ts.Trajectory(torch.cat([run.position, run.position + 0.1], 1))).isnan().all()


def test_the_map_of_neighbours_is_freuds():
    run = gas(BOXES[0])
    theirs = freud.pmft.PMFTXY(2, 2, 4).compute(for_freud(run), run.heading[0, 0].numpy()).bin_counts
    assert (o.neighbor_density(run, 2.0, 4).value.view(4, 4) * 300).numpy() == pytest.approx(theirs)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_maps_show_a_neighbour_where_it_is_and_how_it_points(dimensions):
    """The first heads along y. The second is 1.5 ahead of it and 0.5 to its left, and heads to its left."""
    position = torch.tensor([[[0, 0, 0], [-0.5, 1.5, 0]], [[0, 1e-3, 0], [-0.501, 1.5, 0]]], dtype=torch.float64)
    run = ts.Trajectory(position[None, ..., :dimensions])
    cells = [f"neighbor_{name}@1..2x0..1" for name in ("density", "alignment", "drift")]
    found = [measure(run).mean().item() for measure in resolve(cells).values()]
    assert found == pytest.approx([0.5 if dimensions == 2 else 0.5 / math.pi, 0, 1])
    whole = o.neighbor_drift(run, 1.8, 3)
    assert whole.x[whole.value[0] > 0.99][-1].tolist() == pytest.approx([1.2, 0 if dimensions == 2 else 0.3])


def test_an_ideal_gas_fills_its_map_evenly_in_space():
    found = o.neighbor_density(gas(BOXES[1], 300, 40), 2.0, 2)
    assert found.value[0].tolist() == pytest.approx([299 / (6 * 7 * 8)] * 4, rel=0.02)


def test_a_fit_can_match_a_point_of_each_curve():
    run = gas(BOXES[0], 200, 3)
    sizes, spread = o.cluster_masses(run).value[0], o.density_distribution(run)
    expected = {
        "local_density@2": o.local_density(run, 2).mean(),
        "number_fluctuations@3": o.number_fluctuations(run, [3]).value,
        "structure_factor@1..2": o.structure_factor(run, 2, 2).value[0, 1],
        "velocity_correlation@1..2": o.velocity_correlation(run, 2, 2).value[0, 1],
        "cluster_masses@1..8": sizes[1:8].sum(),
        "density_distribution@0..1": (spread.value[0] * spread.x[1])[spread.x < 1].sum(),
        "neighbor_alignment@-2..0x0..2": o.neighbor_alignment(run, 2, 2).value[0, 1],
    }
    for name, measure in resolve(list(expected)).items():
        assert (measure(run).mean().item(), lag_of(name)) == (pytest.approx(expected[name].item()), 0), name
    assert curve("structure_factor", [1, 2]) + curve("number_fluctuations", [3]) == list(expected)[2:0:-1]


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("space", BOXES, ids=repr)
def test_missing_particles_and_empty_frames_change_no_curve(name, space):
    run = gas(space, 60, 3).as_recorded()
    gaps = torch.nn.functional.pad(run.position, (0, 0, 1, 0, 0, 1), value=math.nan)
    point = resolve([f"{name}@{STRUCTURES[name].example.replace('4', '2')}"]).popitem()[1]
    torch.testing.assert_close(point(ts.Trajectory(gaps, space)).mean(), point(run).mean())
    assert STRUCTURES[name].curve(ts.Trajectory(gaps, space)).value.isfinite().any()


@pytest.mark.parametrize(
    ("name", "space", "message"),
    [
        ("structure_factor@1..2", ts.Open(), "needs a box or an arena"),
        ("structure_factor@1..1e5", BOXES[0], "too many wave vectors"),
        ("structure_factor@2", BOXES[0], r"as in structure_factor@1\.\.2"),
        ("number_fluctuations@8", BOXES[0], "fewer than two boxes"),
        ("number_fluctuations@1e-4", BOXES[0], "Take a longer side"),
        ("velocity_correlation@2..1", BOXES[0], "low < high"),
        ("local_density@5", BOXES[0], "more than half the periodic box"),
        ("local_density@nan", BOXES[0], "above zero"),
        ("neighbor_density@1..0x0..1", BOXES[0], "lower ends first"),
    ],
)
def test_what_cannot_be_measured_is_refused(name, space, message):
    with pytest.raises(ts.InputError, match=message):
        resolve([name])[name](ts.Trajectory(gas(BOXES[0], 20, 2).position, space))
