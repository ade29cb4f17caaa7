import math

import pytest
import torch
from scipy import stats

import torchswarm as ts
from torchswarm.models import NewmanSayama, SheaStark, Vicsek
from torchswarm.observables import asymmetry, polarization, spanning
from torchswarm.ops import Vector
from torchswarm.simulation import checked_start

SPACES = [ts.Periodic((80, 30)), ts.Open(), ts.Rectangle((80, 30)), ts.Circle(35, (3, 4))]


@pytest.mark.parametrize(
    ("name", "space"),
    [(name, space) for name in ts.start.STARTS for space in (SPACES[:1] if name == "line" else SPACES)],
    ids=repr,
)
def test_disks_start_inside_without_overlap_and_whatever_the_batch(name, space):
    state, alone = (ts.start.STARTS[name](SheaStark(), space, 150, replicas, seed=4) for replicas in (3, 1))
    assert torch.equal(checked_start(SheaStark(), space, state).position, state.position)
    assert ts.radius_graph(state.position, 1.09, space).numel() == 0
    assert torch.equal(state.position[:1], alone.position)
    assert torch.equal(state.heading[:1], alone.heading)


def test_each_start_has_its_shape():
    def first_frame(start):
        return ts.simulate(SheaStark(), ts.Periodic(200), start(SheaStark(), ts.Periodic(200), 600), 1)

    assert polarization(first_frame(ts.start.aligned_cluster)) > 0.999
    assert polarization(first_frame(ts.start.aligned)) > 0.999
    assert polarization(first_frame(ts.start.cluster)) < 0.12
    assert asymmetry(first_frame(ts.start.cluster)) < 0.02
    assert asymmetry(first_frame(ts.start.worm)).item() == pytest.approx(99 / 101, abs=0.01)
    assert (spanning(first_frame(ts.start.line)), spanning(first_frame(ts.start.worm))) == (1, 0)
    with pytest.raises(ts.InputError, match="round a periodic box"):
        ts.start.line(SheaStark(), ts.Open(), 600)
    aster = first_frame(ts.start.aster)
    assert (Vector.of(aster.direction).dot(Vector.of(100 - aster.position).unit())[0, 0, 1:] > 0.99).all()


def test_random_starts_are_uniform():
    disc = ts.start.random(Vicsek(), ts.Circle(2), 5000).position[0]
    mill = ts.start.random(NewmanSayama(), ts.Open(), 5000)
    for sample in (
        disc.square().sum(-1) / 4,
        mill.position[0, :, 0] / 4 + 0.5,
        mill.speed[0] / math.sqrt(3.2),
    ):
        assert stats.kstest(sample, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", ts.start.STARTS)
def test_too_many_disks_are_refused(name):
    with pytest.raises(ts.InputError, match="without overlap"):
        ts.start.STARTS[name](SheaStark(), ts.Periodic(10), 200)


def test_a_start_from_a_recording_bridges_gaps_across_the_edge():
    x = torch.tensor([8.0, 9, torch.nan, 1, 2], dtype=torch.float64)
    recording = ts.Trajectory(torch.stack([x, x * 0 + 3], -1)[None, :, None], ts.Periodic(10), interval=0.5)
    state = ts.start.from_recording(Vicsek(), recording, [1, 2])
    assert state.position.flatten().tolist() == [9, 3, 0, 3]
    assert (state.speed.flatten().tolist(), state.heading.flatten().tolist()) == ([2, 2], [0, 0])


def test_a_recording_outside_its_walls_is_refused():
    recording = ts.Trajectory(torch.full((1, 3, 2, 2), 5.0), ts.Circle(3))
    with pytest.raises(ts.InputError, match="outside Circle"):
        ts.start.from_recording(Vicsek(), recording, [1])
