"""Gradients of laws that draw numbers of their own, keep a state, or compare a parameter."""

import random

import pytest
import torch
from torch import nn

import torchswarm as ts
from torchswarm import ops
from torchswarm.models import Move, fields

pytestmark = pytest.mark.filterwarnings("ignore:The fused engine cannot compile", "error:No gradient reaches")
SPACE = ts.Periodic(8.0)


class Neural(ts.models.Turning):
    radius = fields.radius(2.0)
    strength = fields.quantity(2.0)

    def __init__(self, layer=None, **values):
        super().__init__(**values)
        self.network = nn.Sequential(nn.Linear(2, 6), layer or nn.Identity(), nn.Tanh(), nn.Linear(6, 1)).double()

    def pair(self, i, j, d):
        seen = torch.stack([d.distance, i.direction.cross(j.direction)], -1)
        return (self.strength * self.network(seen.reshape(-1, 2)).view_as(d.distance) * self.within(d, self.radius),)

    def update(self, i, sums, noise):
        return self.steer(i, sums[0], noise)


class Shaking(nn.Module):
    def __init__(self):
        super().__init__()
        self.generator = torch.Generator().manual_seed(1)

    def forward(self, x):
        return x * torch.rand(x.shape, generator=self.generator)


class Fading(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("level", torch.tensor(1.0))

    def forward(self, x):
        return x * self.level.mul_(0.9).item()


LAYERS = {"dropout": nn.Dropout, "batch norm": lambda: nn.BatchNorm1d(6), "generator": Shaking, "buffer": Fading}


def run_of(make, strength=2.0, **options):
    torch.manual_seed(0)
    model = Neural(make(), strength=strength).learn("strength")
    start = ts.start.random(model, SPACE, 12, dtype=torch.float64)
    return model, ts.observables.polarization(ts.simulate(model, SPACE, start, 12, **options)).mean()


@pytest.mark.parametrize("backend", ["auto", "cells"])
@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_checkpoints_change_neither_the_gradient_nor_the_state_of_a_law(make, backend):
    higher, lower = (run_of(make, 2 + shift, backend=backend)[1].item() for shift in (1e-6, -1e-6))
    plain, _ = run_of(make, backend=backend)
    next_draw = torch.rand(1)
    model, loss = run_of(make, backend=backend, checkpoint_every=5)
    model.eval()
    for _ in range(2):
        (slope,) = torch.autograd.grad(loss, model.strength, retain_graph=True)
        assert slope.item() == pytest.approx((higher - lower) / 2e-6, rel=1e-5)
    assert torch.rand(1) == next_draw
    torch.testing.assert_close(model.network.state_dict(), plain.network.state_dict())


def test_batch_norm_learns_from_each_step_once_and_from_nothing_else():
    model, loss = run_of(LAYERS["batch norm"], checkpoint_every=5)
    loss.backward()
    assert model.network[1].num_batches_tracked == 12


def test_a_law_that_cannot_be_repeated_is_refused():
    generator = torch.Generator().manual_seed(0)

    class Outside(nn.Module):
        def forward(self, x):
            return x * torch.rand(x.shape, generator=generator)

    with pytest.raises(ts.InputError, match="checkpoint_every=0"):
        run_of(Outside, checkpoint_every=5)[1].backward()
    run_of(Outside, checkpoint_every=0)[1].backward()


class Hopper(ts.models.Model):
    chance = fields.quantity(0.3, high=1)
    length = fields.quantity(1.0)
    idle = fields.quantity(1.0)
    radius = fields.radius(1.0)

    def pair(self, i, j, d):
        return (self.within(d, self.radius),)

    def hops(self, i, noise):
        return ops.where(noise.uniform() < self.chance, 1.0, 0.0)

    def update(self, i, sums, noise):
        return Move(i.direction * (self.length * self.hops(i, noise)), 0.0, 1.0)


class Smooth(Hopper):
    def hops(self, i, noise):
        return self.step(self.chance - noise.uniform(), self.chance)


class Rounded(Hopper):
    def hops(self, i, noise):
        return ops.floor(self.chance + noise.uniform())


class Timed(Hopper):
    timer = fields.variable()

    def update(self, i, sums, noise):
        return Move(i.direction * ops.where(i.timer > 1.0, self.length, 0.0), 0.0, 1.0, timer=i.timer + self.chance)


def reach_of(model, steps=2, particles=4, **options):
    start = ts.State.of(torch.arange(2.0 * particles).view(-1, 2).double() * 2, 0.0)
    return (ts.simulate(model, ts.Open(), start, steps, steps, **options).final.position - start.position)[0, :, 0]


@pytest.mark.parametrize("draw", [random.random, lambda: torch.rand(()).item()], ids=["python", "torch"])
def test_a_number_that_a_law_draws_is_not_compiled_in(draw):
    class Drawing(Hopper):
        def update(self, i, sums, noise):
            return Move(i.direction, 0.0, draw())

    assert len(ts.simulate(Drawing(), ts.Open(), ts.State.of([[0, 0]], 0), 3).speed.unique()) == 3


@pytest.mark.parametrize("engine", ["fused", "tensor"])
@pytest.mark.parametrize("kind", [Hopper, Smooth, Rounded, Timed])
def test_a_parameter_that_is_only_compared_gets_a_warning(kind, engine):
    model = kind().learn("chance", "length", "idle")
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"No gradient reaches chance: .*self\.step"):
            loss = reach_of(model, engine=engine).sum()
    assert torch.autograd.grad(loss, model.chance, materialize_grads=True) == (0,)
    with torch.no_grad():
        reach_of(model, engine=engine)
    reach_of(kind().learn("length"), engine=engine)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd])
def test_it_does_so_under_a_transform(transform):
    class Fresh(Hopper): ...

    with pytest.warns(UserWarning, match="No gradient reaches chance"):
        transform(lambda chance: reach_of(Fresh(chance=chance, length=chance * 0 + 1)).sum())(torch.tensor(0.3))


def test_it_does_so_for_a_network():
    class Deciding(Neural):
        def update(self, i, sums, noise):
            return self.steer(i, ops.where(noise.uniform() < sums[0], 1.0, 0.0), noise)

    with pytest.warns(UserWarning, match=r"No gradient reaches network\.0\.bias"):
        reach_of(Deciding())


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_a_smoothed_step_gives_a_chance_the_gradient_of_the_mean(engine):
    chance = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    reach = reach_of(Smooth(chance=chance, smoothing=0.2), 50, 1000, engine=engine) / 50
    reach.mean().backward()
    # A draw has a gradient of variance 1.2 / (0.2 · 0.3) − 1 = 19. These are four standard errors.
    assert reach.mean().item() == pytest.approx(0.3, abs=4 * (0.21 / 50_000) ** 0.5)
    assert chance.grad.item() == pytest.approx(1, abs=4 * (19 / 50_000) ** 0.5)


@pytest.mark.parametrize("name", ts.models.MODELS)
def test_no_parameter_of_our_own_smoothed_laws_is_only_compared(name):
    model = type("Heir", (ts.models.MODELS[name],), {})(smoothing=0.2)
    model.learn(*model.continuous().keys() - {"dt"})
    ts.simulate(model, ts.Circle(9), ts.start.cluster(model, ts.Circle(9), 5), 1, engine="tensor")
