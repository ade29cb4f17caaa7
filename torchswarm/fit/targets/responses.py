"""How turns respond to neighbours and to the wall: statistics that each see one kind of force.

A heading is that of the step over `stride` frames that led to a frame, and the turn is the sine of the angle to the
next such step, per unit of time. It is regressed on these cues:

| name             | cue                                                             |
|------------------|-----------------------------------------------------------------|
| turn_along@R     | the mean of u_i × u_j over the neighbours within R              |
| turn_toward@R    | the mean of u_i × e_ij over them, where e_ij points from i to j |
| turn_from_wall@R | u_i × n within R of a wall, whose inward normal is n            |

In 3D a turn and its cues are vectors, and each of their components counts as one more observation.

In the recording, a statistic is the coefficient of its cue, and `turn_scatter` is the diffusion that is left.
In a simulation it is one Newton step from the recording's coefficients toward the simulation's own. That is a mean
over frames like any other statistic, and it equals the target just where the two regressions agree. This is the
efficient method of moments of Gallant and Tauchen (1996).

The regression need not be the right model of the turns, and jitter may bias it, since both sides share those faults.
"""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.errors import InputError
from torchswarm.fit.targets.cues import mean_cues
from torchswarm.law import turn_width
from torchswarm.neighbors.graph import periodic_box
from torchswarm.observables import Series
from torchswarm.observables.base import split_missing
from torchswarm.ops import Value, Vector
from torchswarm.trajectory import Trajectory

ALONG, TOWARD, WALL, SCATTER = "turn_along", "turn_toward", "turn_from_wall", "turn_scatter"
FOCAL = 256
"""In a larger swarm, only so many individuals' turns are used. All count as neighbours."""
NOVEL = 0.02
"""A cue is worth having if the earlier ones leave this share of its variance unexplained."""
FEWEST = 30
"""And if it is not zero in at least so many turns."""


class Turns(NamedTuple):
    """At the frames `at`, each turn (B, t, n) and its cues (B, t, cue, n). Both are zero where it is not `known`.

    In 3D, n counts the three components of each individual's turn, one individual after another.
    """

    at: slice
    turn: Tensor
    cues: Tensor
    known: Tensor


class Responses:
    """The regression of one recording, as statistics of any run."""

    def __init__(self, recording: Trajectory, names: Sequence[str], stride: int) -> None:
        self.names, self.stride = list(names), stride
        self.cues = [name for name in names if name != SCATTER]
        turns = turns_of(recording, self.cues, stride)
        cues, turn = turns.cues.double().transpose(2, 3)[turns.known], turns.turn.double()[turns.known]
        if not len(turn):
            raise InputError(f"no individual is seen turning over {stride} frame(s). Leave out {names[0]}.")
        self._inverse = torch.linalg.pinv(cues.T @ cues / len(turn), hermitian=True, rtol=1e-10)
        self.coefficients = self._inverse @ (cues.T @ turn) / len(turn)
        self._measured: weakref.WeakKeyDictionary[Trajectory, dict[str, Series]] = weakref.WeakKeyDictionary()

    def measures(self) -> dict[str, Callable[[Trajectory], Series]]:
        return {name: functools.partial(self._one, name) for name in self.names}

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_measured"}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, _measured=weakref.WeakKeyDictionary())

    def _one(self, name: str, run: Trajectory) -> Series:
        if run not in self._measured:
            self._measured[run] = self._all(run)
        return self._measured[run][name]

    def _all(self, run: Trajectory) -> dict[str, Series]:
        at, turn, cues, known = turns_of(run, self.cues, self.stride)
        coefficients, count = self.coefficients.to(turn), known.sum(-1).to(turn)
        left = turn - (cues * coefficients[:, None]).sum(2)
        scores = ops.mean((cues * left[:, :, None]).sum(-1), count[..., None])
        values = dict(zip(self.cues, (coefficients + scores @ self._inverse.to(turn)).unbind(-1), strict=True))
        per_axis = turn_width(run.dimensions) / (run.dimensions - 1)  # in 3D, three components share two axes
        values[SCATTER] = ops.mean(left.square().sum(-1), count) * self.stride * run.interval / 2 * per_axis

        def per_frame(sampled: Tensor) -> Tensor:
            every = sampled.new_zeros(run.replicas, max(0, run.frames - 2 * self.stride))
            every[:, :: at.step] = sampled
            return every.to(run.position.device)

        return {name: Series(per_frame(value), per_frame(count)) for name, value in values.items()}


def is_response(name: str) -> bool:
    return name == SCATTER or name.partition("@")[0] in (ALONG, TOWARD, WALL)


def telling_cues(recording: Trajectory, candidates: Sequence[str], stride: int) -> list[str]:
    """Those of the cues that occur in the recording, and add something to those before them."""
    turns = turns_of(recording, candidates, stride)
    cues = turns.cues.double().transpose(2, 3)[turns.known]
    products, kept = cues.T @ cues, []
    whole = products.diagonal().clone()
    for k, name in enumerate(candidates):
        if cues[:, k].count_nonzero() >= FEWEST and products[k, k] > NOVEL * whole[k]:
            kept.append(name)
            products = products - products[k].outer(products[k]) / products[k, k]
    return kept


def turns_of(run: Trajectory, cues: Sequence[str], stride: int, most: int = FOCAL) -> Turns:
    """Of at `most` so many individuals. Gradients pass through the turns, and not through the cues."""
    at = slice(stride, max(stride, run.frames - stride), (stride + 1) // 2)
    steps = run.displacement_over(stride).cpu()
    before, has_heading = split_missing(steps[:, : max(0, run.frames - 2 * stride) : at.step])
    after, goes_on = split_missing(steps[:, stride :: at.step])
    has_heading, goes_on = has_heading & (before.dot(before) > ops.TINY), goes_on & (after.dot(after) > ops.TINY)
    u, focal = before.unit(), slice(0, None, -(-run.particles // most))

    def of_focal(turn: Value) -> Tensor:
        if isinstance(turn, Vector):
            return turn.tensor()[:, :, focal].flatten(2)
        return turn[:, :, focal]

    known = (has_heading & goes_on)[:, :, focal].repeat_interleave(turn_width(run.dimensions), 2)
    turn = of_focal(u.cross(after.unit())) * known / (stride * run.interval)

    position = Vector.of(run.position[:, at].detach().cpu())
    u, parsed = u.map(Tensor.detach), [_parse(name) for name in cues]
    radii = sorted({radius for kind, radius in parsed if kind != WALL})
    social = _social_cues(run, position, u, has_heading, radii, focal)
    wall = run.space.wall(position) if any(kind == WALL for kind, _ in parsed) else None
    stacked = turn.new_zeros(*turn.shape[:2], len(cues), turn.shape[2])
    for k, (kind, radius) in enumerate(parsed):
        if kind != WALL:
            stacked[:, :, k] = social[:, :, radii.index(radius), int(kind == TOWARD)]
        elif wall is None:
            raise InputError(f"{cues[k]} needs a space with a wall. Remove it, or set `space`.")
        else:
            stacked[:, :, k] = of_focal(u.cross(wall.inward.map(Tensor.nan_to_num)) * (wall.distance <= radius))
    return Turns(at, turn, stacked.mul_(known[:, :, None]), known)


def _parse(name: str) -> tuple[str, float]:
    kind, _, place = name.partition("@")
    try:
        radius = float(place)
    except ValueError:
        radius = math.nan
    if not 0 < radius < math.inf:
        raise InputError(f"{name!r} needs a distance above zero. Write it as in {kind}@3.")
    return kind, radius


def _social_cues(
    run: Trajectory, position: Vector, u: Vector, has_heading: Tensor, radii: list[float], focal: slice
) -> Tensor:
    """(B, t, radius, 2, n): the cues to turn along and toward. A neighbour without a heading only attracts."""
    if position.x.dtype == torch.float64:  # float32 is enough, near the swarm
        position = position - position.map(Tensor.nanmean)
    rows = [one.float().flatten(0, 1).numpy() for one in (*position.parts, *u.parts, has_heading)]
    box, chosen = periodic_box(run.space).astype(np.float32), np.arange(run.particles)[focal]
    cues = mean_cues(np.stack(rows), chosen, np.array(radii, np.float32), box)
    return torch.from_numpy(cues).unflatten(0, has_heading.shape[:2])
