"""Small fits that take seconds."""

import functools

import torchswarm as ts
from torchswarm.fit import SwarmData, SwarmFit, Typed, quiet_trainer
from torchswarm.fit.parameters import FreeParameters
from torchswarm.fit.search.problem import Problem
from torchswarm.models import Morin, Vicsek

USUAL = ("polarization", "local_alignment", "heading_persistence", "nearest_neighbor_distance")
VICSEK = Vicsek(noise=0.25)
MORIN = Morin(noise=0.2, relaxation_time=0.5, dt=0.1)


def condition(model, targets, particles=40, size=4.0, replicas=8, steps=200, **options):
    space = ts.Periodic(size)
    return Typed(targets, space, ts.start.random(model, space, particles, replicas), steps, 2, 100, **options)


def problem_of(model, free, statistics, **options):
    data = condition(model, dict.fromkeys(statistics, 0.0), **options)
    return Problem({"": data}, FreeParameters(model, free), 77, None)


@functools.cache
def targets_of(model, statistics=USUAL, particles=40, size=4.0):
    """From eight times as many replicas as a fit uses."""
    problem = problem_of(model, ["noise"], statistics, particles=particles, size=size, replicas=64)
    return dict(zip(statistics, problem.sample(problem.free.start[None]).means[0].tolist(), strict=True))


def fitted(model, free, conditions, held_out=(), callbacks=(), validate_every=0, **options):
    fit = SwarmFit(model, free, **options)
    quiet_trainer(callbacks=callbacks, validate_every=validate_every).fit(fit, SwarmData(conditions, held_out))
    return fit
