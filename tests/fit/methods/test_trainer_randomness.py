"""A fit draws only from generators of its own."""

import torch

import torchswarm as ts


def test_a_fit_leaves_the_users_generator_alone():
    flock = {"particles": 20, "space": ts.Periodic(4), "steps": 40, "warmup_steps": 40}
    before = torch.get_rng_state()
    ts.fit_model("vicsek", free=["noise"], targets={"polarization": 0.7}, **flock)
    assert torch.equal(torch.get_rng_state(), before)
