"""Every way that PyTorch differentiates gives the same derivatives, which central differences confirm."""

import pytest
import torch
from swarms import swarm
from torch import func
from torch.autograd import forward_ad

import torchswarm as ts

WHERE = {"steering": ("alignment", "noise"), "gregoire": ("alignment", "cohesion"), "shea_stark": ("torque", "peclet")}
WHERE |= {"vicsek-3d-vectorial-nearest": ("noise", "speed")}


def outcome(name, **how):
    """Three numbers as a function of two parameters, and the point at which to take it."""
    model, space, state = swarm(name, particles=14)

    def function(point):
        run = ts.simulate(model.replace(**dict(zip(WHERE[name], point, strict=True))), space, state, 4, 2, **how)
        return torch.stack([run.position.sin().sum(), run.heading.sin().sum(), ts.observables.polarization(run).sum()])

    return function, torch.stack([getattr(model, key) for key in WHERE[name]])


def differences(function, point, width=1e-6):
    shifts = width * torch.eye(len(point), dtype=point.dtype)
    return torch.stack([function(point + shift) - function(point - shift) for shift in shifts], -1) / (2 * width)


def by_duals(function, point):
    columns = []
    for tangent in torch.eye(len(point), dtype=point.dtype):
        with forward_ad.dual_level():
            columns.append(forward_ad.unpack_dual(function(forward_ad.make_dual(point, tangent))).tangent)
    return torch.stack(columns, -1)


JACOBIANS = {
    "backward": torch.autograd.functional.jacobian,
    "vectorized": lambda f, x: torch.autograd.functional.jacobian(f, x, vectorize=True),
    "grad": lambda f, x: torch.stack([func.grad(lambda y, k=k: f(y)[k])(x) for k in range(3)]),
    "vjp": lambda f, x: torch.stack([func.vjp(f, x)[1](row)[0] for row in torch.eye(3, dtype=x.dtype)]),
    "jacrev": lambda f, x: func.jacrev(f)(x),
    "jvp": lambda f, x: torch.stack([func.jvp(f, (x,), (row,))[1] for row in torch.eye(2, dtype=x.dtype)], -1),
    "jacfwd": lambda f, x: func.jacfwd(f)(x),
    "duals": by_duals,
}


@pytest.mark.parametrize("engine", ["auto", "tensor"])
@pytest.mark.parametrize("name", WHERE)
def test_first_derivatives(name, engine):
    function, point = outcome(name, engine=engine, backend="cells", checkpoint_every=3)
    expected = differences(function, point)
    assert expected.any(0).all()
    for way, jacobian in JACOBIANS.items():
        torch.testing.assert_close(jacobian(function, point), expected, rtol=1e-5, atol=1e-7, msg=way)


@pytest.mark.parametrize("engine", ["auto", "tensor"])
def test_second_derivatives(engine):
    function, point = outcome("steering", engine=engine)

    def loss(x):
        return function(x).square().sum()

    expected = differences(func.grad(loss), point)
    for found in (torch.autograd.functional.hessian(loss, point), func.hessian(loss)(point)):
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(func.jacrev(func.jacrev(loss))(point), expected, rtol=1e-5, atol=1e-6)


def test_a_parameter_at_zero_keeps_its_derivative():
    """A law may skip the work of such a parameter, unless it is differentiated."""
    function, point = outcome("shea_stark")
    point[0] = 0.0
    expected = (function(point + point.new_tensor([1e-6, 0])) - function(point)) / 1e-6
    assert expected.all()
    for way, jacobian in JACOBIANS.items():
        torch.testing.assert_close(jacobian(function, point)[:, 0], expected, rtol=1e-3, atol=1e-7, msg=way)


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_functional_call(engine):
    model, space, state = swarm("tabulated", particles=14)

    class Run(torch.nn.Module):
        def __init__(self, law):
            super().__init__()
            self.law = law

        def forward(self):
            return ts.simulate(self.law, space, state, 4, engine=engine).position.sin().sum()

    values = {"law.noise": torch.tensor(0.3).double(), "law.attraction": 2 * model.attraction}
    found = func.grad(lambda given: func.functional_call(Run(model), given, ()))(values)
    plain = model.replace(noise=values["law.noise"], attraction=values["law.attraction"]).learn("noise", "attraction")
    Run(plain)().backward()
    torch.testing.assert_close(found, {"law.noise": plain.noise.grad, "law.attraction": plain.attraction.grad})
    assert plain.attraction.grad.any()


def test_vmap_points_to_replicas():
    function, point = outcome("steering")
    model, space, state = swarm("steering")
    with pytest.raises(ts.InputError, match="replicas do the same"):
        func.vmap(function)(torch.stack([point, point]))
    with pytest.raises(ts.InputError, match="replicas do the same"):
        func.vmap(lambda one: ts.simulate(model, space, state.replace(heading=one), 1).position)(state.heading[None])


def test_the_fused_engine_names_its_limit_and_a_sharp_range_warns_in_forward_mode_too():
    function, point = outcome("steering", engine="fused")
    with pytest.raises(ts.InputError, match=r"no forward-mode derivatives\. Use the engine 'tensor' or 'auto'"):
        func.jacfwd(function)(point)
    model, space, state = swarm("morin")
    with pytest.warns(UserWarning, match="radius has no gradient"):
        func.jacfwd(lambda radius: ts.simulate(model.replace(radius=radius), space, state, 1).position)(model.radius)


@pytest.mark.parametrize("name", [name for name, one in ts.observables.OBSERVABLES.items() if one.differentiable])
def test_an_observable_has_one_derivative_in_every_mode(name):
    model, space, state = swarm("steering-species", particles=14)
    space = ts.Circle(20, (10, 10))

    def function(point):
        run = ts.simulate(model.replace(speed=point[0], noise=point[1]), space, state, 4)
        return ts.observables.OBSERVABLES[name](run).nansum()

    point = torch.tensor([1.0, 0.2], dtype=torch.float64)
    expected = differences(function, point)
    for way in ("backward", "jacrev", "jacfwd"):
        torch.testing.assert_close(JACOBIANS[way](function, point), expected, rtol=1e-4, atol=1e-6, msg=way)
