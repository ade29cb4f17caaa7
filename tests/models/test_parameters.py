import copy
import math
import pickle

import pytest
import torch

import torchswarm as ts
from torchswarm.models import Gregoire, Morin, SheaStark, Vicsek


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Morin(nois=1), "Did you mean 'noise'"),
        (lambda: Morin(noise=-1), "noise must be finite and at least 0, not -1"),
        (lambda: Morin(noise=math.nan), "not nan"),
        (lambda: Morin(noise=[0.1, math.inf]), "not inf"),
        (lambda: Morin(noise="0.1"), "must be a number"),
        (lambda: Morin(noise=None), "must be a number"),
        (lambda: Morin(noise=True), "must be a number"),
        (lambda: Morin(radius=0), "above 0"),
        (lambda: Morin(anticipation=72), "from 0 to 3.14159"),
        (lambda: Morin(dt=[0.1, 0.2]), "shared by all replicas"),
        (lambda: Morin(smoothing=-0.1), "from 0 to 1"),
        (lambda: Morin(noise=[1, 2], speed=[1, 2, 3]), "same number of values"),
        (lambda: Vicsek(noise_kind="vector"), "Did you mean 'vectorial'"),
        (lambda: Gregoire(attraction_radius=0.4), "larger than equilibrium_radius"),
        (lambda: Morin().learn("dt"), "unknown continuous parameter 'dt'"),
        (lambda: SheaStark().learn("cohesion_radius"), "no value to start from"),
        (lambda: ts.start.random(Morin(noise=[1, 2]), ts.Open(), 5, replicas=3), "2 values for 3 replicas"),
    ],
)
def test_an_impossible_value_is_named(build, message):
    with pytest.raises(ts.InputError, match=message):
        build()


def test_a_model_is_an_ordinary_module():
    model = Morin(noise=0.2).learn("noise")
    assert [name for name, _ in model.named_parameters()] == ["noise"]
    other = Morin()
    other.load_state_dict(model.state_dict())
    for twin in (other, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.replace()):
        assert twin.describe() == model.describe()
    model.noise = 0.3
    assert model.noise.item() == 0.3
    assert not list(model.parameters())


def test_a_value_that_an_optimiser_pushed_out_of_range_is_refused():
    model = Morin().learn("noise")
    state = ts.start.random(model, ts.Open(), 4)
    model.noise.backward()
    torch.optim.SGD(model.parameters(), lr=1).step()
    with pytest.raises(ts.InputError, match="noise must be"):
        ts.simulate(model, ts.Open(), state, 1)
