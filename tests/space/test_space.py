import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchswarm as ts
from torchswarm.ops import Vector

ENGINES = ["fused", "tensor"]


@given(
    st.floats(-1e4, 1e4, width=32) | st.just(-1e-8),
    st.floats(0.5, 100),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_wrapping_lands_in_the_box_and_counts_the_boxes(x, size, dtype):
    wrapped, image = ts.Periodic(size).wrap(torch.tensor([x, -x], dtype=dtype))
    assert all(0 <= value < size for value in wrapped.tolist())
    assert wrapped[0].item() + image[0].item() * size == pytest.approx(x, abs=4e-7 * (abs(x) + size))


def glide(space, point, heading, distance, engine, dtype=torch.float64):
    state = ts.State.of(torch.tensor([[point]], dtype=dtype), torch.tensor([[heading]], dtype=dtype))
    run = ts.simulate(ts.models.Vicsek(noise=0, speed=distance), space, state, 1, engine=engine)
    return run.position.flatten().tolist() + run.direction.flatten().tolist()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_tiny_step_below_zero_stays_in_a_float32_box(engine):
    assert 0 <= glide(ts.Periodic(10), (0, 5), math.pi, 1e-8, engine, torch.float32)[0] < 10


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.filterwarnings("ignore:A step is longer than the arena")
def test_walls_are_mirrors(engine):
    box, root = ts.Rectangle((4, 2)), math.sqrt(0.5)
    assert glide(box, (3.5, 0.2), math.pi / 4, 1 / root, engine) == pytest.approx([3.5, 1.2, -root, root])
    assert glide(box, (3.5, 1.5), math.pi / 4, 1 / root, engine) == pytest.approx([3.5, 1.5, -root, -root])
    assert glide(box, (1, 1), 0, 9, engine) == pytest.approx([2, 1, 1, 0])
    assert glide(ts.Circle(2, (5, 5)), (5, 6.5), math.pi / 2, 1, engine) == pytest.approx([5, 6.5, 0, -1])


@pytest.mark.parametrize("space", [ts.Rectangle((6, 4), center=(-9, 2)), ts.Circle(3, (1, 1))], ids=repr)
def test_free_particles_stay_inside_and_fill_the_space_evenly(space):
    model = ts.models.Steering(
        alignment=0, attraction=0, repulsion=0, noise=0.5, attraction_radius=1, alignment_radius=1
    )
    run = ts.simulate(model, space, ts.start.cluster(model, space, 500, 4), 2000, 200, warmup_steps=1000)
    gap = space.wall(Vector.of(run.position)).distance
    assert gap.min() > -1e-5
    inner = 4 / 9 if isinstance(space, ts.Circle) else 8 / 24
    assert (gap > 1).float().mean().item() == pytest.approx(inner, abs=4 * math.sqrt(0.25 / gap.numel()))


@pytest.mark.parametrize("size", [0, -1, math.nan, math.inf, (1, 2, 3, 4), "wide", None])
def test_an_impossible_size_is_refused(size):
    for space in (ts.Periodic, ts.Rectangle, ts.Circle):
        with pytest.raises(ts.InputError, match="must be"):
            space(size)
