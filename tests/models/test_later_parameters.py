"""What was stored before a model's class got a parameter still opens."""

import pickle

import torch

import torchswarm as ts
from torchswarm.models import fields


class Growing(ts.models.Steering):
    pass


def test_a_pickle_and_a_state_dict_get_a_later_parameter_at_its_default(monkeypatch):
    pickled, stored = pickle.dumps(Growing(noise=0.3)), Growing(noise=0.3).state_dict()
    monkeypatch.setattr(Growing, "quantities", Growing.quantities | {"later": fields.quantity(2.0)})
    loaded = Growing(later=5.0)
    loaded.load_state_dict(stored)
    for model in (loaded, pickle.loads(pickled)):
        assert torch.stack([model.later, model.replace(speed=3).noise]).tolist() == [2.0, 0.3]
