"""Which parts of `animal` a recording calls for, and where their fit starts.

The starts come from regressions of the turns and of the changes of pace. Jitter and the time between frames bias them,
which the fit then corrects.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchswarm.fit.targets.footage import Footage
from torchswarm.fit.targets.responses import Regression
from torchswarm.fit.targets.strides import AT_REST, TO_AXIS, Strides
from torchswarm.models.animal import SOCIAL_SPEEDS, TAXIS, Animal
from torchswarm.models.base import Scales
from torchswarm.space import Space

PARTS = {
    "motion": ("speed", "noise"),
    "alignment": ("alignment", "alignment_radius"),
    "attraction": ("attraction", "attraction_radius"),
    "repulsion": ("repulsion", "repulsion_radius"),
    "walls": ("wall_avoidance", "wall_range"),
    "speeds": ("speed_scatter", "speed_memory", "noise_exponent", "torque_exponent"),
    "bursts": ("burst_size", "burst_rate"),
    "pauses": ("pause_rate", "resume_rate"),
    "inertia": ("turn_memory",),
    "wall following": ("wall_following",),
    "wall braking": ("wall_braking",),
    "bias": ("turn_bias",),
    "taxis": TAXIS,
    "bearing": ("front_bias",),
    "social speeds": SOCIAL_SPEEDS,
}
"""The parameters of each part, which a fit frees together."""
SWITCHED = ("alignment", "attraction", "repulsion", "speeds", "bursts", "pauses")
"""In these parts, the other parameters mean nothing while the first is zero."""
CUES = {
    "alignment": ("turn_along", "alignment_radius"),
    "attraction": ("turn_toward", "attraction_radius"),
    "repulsion": ("turn_toward", "repulsion_radius"),
    "wall_avoidance": ("turn_from_wall", "wall_range"),
    "wall_following": ("turn_along_wall", "wall_range"),
    "turn_memory": ("turn_again", None),
    "turn_bias": ("turn_aside", None),
    **{name: (cue, None) for name, cue in zip(TAXIS, TO_AXIS, strict=True)},
    "speed_scatter": ("pace_offset", None),
    "speed_memory": ("pace_own", None),
    "catch_up": ("pace_toward", "attraction_radius"),
    "braking": ("pace_toward", "repulsion_radius"),
    "speed_matching": ("pace_along", "alignment_radius"),
    "wall_braking": ("pace_from_wall", "wall_range"),
}
"""The cue that shows each parameter, and the radius within which it does."""
RADII = 16
"""So many are tried for each range."""
STEADY, SKEWED, RESTING = 0.07, 0.7, 0.02
"""Speeds vary if their scatter is above the first. They come in bursts if the skewness of their changes is above the
second, and with pauses if the share of rest is more than the third above what their scatter explains."""


class Start(NamedTuple):
    """The `values` are those with every part on. `shown` names the parameters of the parts that the recording shows."""

    values: dict[str, float]
    shown: list[str]


def find_start(footage: Footage, seen: Scales, given: Mapping[str, Any]) -> Start:
    """`given` holds the values that the user has set, of which the ranges are taken as they are."""
    strides = Strides(footage.recording, footage.stride)
    names = possible(footage.recording.space)
    values = Animal.guess(seen) | dict.fromkeys(("noise_exponent", "torque_exponent", "front_bias", "falloff"), 0.0)
    values |= dict.fromkeys(CUES.keys() - names, 0.0)
    of_turns, of_paces = (
        [name for name in names if CUES.get(name, "-")[0].startswith(kind)] for kind in ("turn", "pace")
    )
    values |= _best_ranges(strides, of_turns, _candidates(seen, footage.recording.space, given), values)
    values |= _turning(strides, of_turns, values)
    speeds, absent = _speeds(strides, of_paces, values, footage.camera.as_jitter().size)
    lacking = {name for part in absent for name in PARTS[part]}
    return Start(values | speeds, [name for name in names if name not in lacking])


def possible(space: Space) -> list[str]:
    """The parameters that can act in a space."""
    names = [name for part in PARTS.values() for name in part if name not in TAXIS[space.dimensions :]]
    return [name for name in names if space.walled or not name.startswith("wall_")]


def switched_off(names: Collection[str]) -> dict[str, float]:
    """The values at which these parameters do nothing. Ranges and times keep theirs."""
    kept = ("speed", "noise", "speed_memory", "burst_rate", "resume_rate")
    return {name: 0.0 for name in names if name not in kept and not Animal.quantities[name].is_range}


def left_free(names: Sequence[str], given: Mapping[str, Any]) -> list[str]:
    """Without the ranges that the user has set, and without the parts that they have set to zero."""
    held = {name for name in names if name in given and (Animal.quantities[name].is_range or not np.any(given[name]))}
    held |= {name for part in SWITCHED if PARTS[part][0] in held for name in PARTS[part]}
    if "speed_scatter" in held:
        held |= {*PARTS["social speeds"], *PARTS["wall braking"], *PARTS["bursts"], *PARTS["pauses"]}
    if {"alignment", "attraction", "repulsion"} <= held:
        held |= {*PARTS["social speeds"], *PARTS["bearing"]}
    return [name for name in names if name not in held]


def cue_of(name: str, ranges: Mapping[str, float]) -> str:
    kind, radius = CUES[name]
    return kind if radius is None else f"{kind}@{ranges[radius]:.3g}"


def _candidates(seen: Scales, space: Space, given: Mapping[str, Any]) -> dict[str, list[float]]:
    longest = min(seen.longest_radius, 16 * seen.spacing, 0.8 * max(space.size))
    social = np.geomspace(min(0.3 * seen.spacing, longest / 4), longest, RADII).tolist()
    tried = {"alignment_radius": social[1:], "attraction_radius": social[3:], "repulsion_radius": social[:-3]}
    if space.walled:
        tried["wall_range"] = (min(space.size) * np.geomspace(0.02, 0.35, RADII)).tolist()
    return {name: [float(np.max(given[name]))] if name in given else radii for name, radii in tried.items()}


def _best_ranges(
    strides: Strides, names: list[str], tried: dict[str, list[float]], start: Mapping[str, float]
) -> dict[str, float]:
    """Those at which the cues explain the most of the turns."""
    every = [{key: radii[min(k, len(radii) - 1)] for key, radii in tried.items()} for k in range(RADII)]
    columns = list(dict.fromkeys(cue_of(name, ranges) for ranges in every for name in names))
    cues, turn = strides.turns(columns).rows()
    products, moments = cues.T @ cues, cues.T @ turn

    def explained(ranges: dict[str, float]) -> float:
        if ranges["attraction_radius"] < 1.4 * ranges["repulsion_radius"]:
            return -math.inf
        at = [columns.index(cue_of(name, ranges)) for name in names]
        return (moments[at] @ torch.linalg.pinv(products[at][:, at], hermitian=True) @ moments[at]).item()

    best = {key: min(radii, key=lambda radius: abs(radius - start[key])) for key, radii in tried.items()}
    pairs = [
        {"attraction_radius": far, "repulsion_radius": near}
        for far in tried["attraction_radius"]
        for near in tried["repulsion_radius"]
    ]
    singles = [[{key: radius} for radius in tried[key]] for key in tried if key not in pairs[0]]
    for changes in 2 * [pairs, *singles]:
        best = max((best | change for change in changes), key=explained)
    return {key: float(f"{radius:.3g}") for key, radius in best.items()}


def _turning(strides: Strides, names: list[str], ranges: Mapping[str, float]) -> dict[str, float]:
    cues = [cue_of(name, ranges) for name in names]
    observed = strides.turns(cues)
    regression = Regression.of(observed, cues)
    found = dict(zip(names, regression.coefficients.tolist(), strict=True))
    kept = min(max(found["turn_memory"], 0.0), 0.9)
    values = {name: value / (1 - kept) for name, value in found.items()}
    left = regression.stepped(observed)[1][observed.known]
    dimensions = strides.run.dimensions
    scatter = left.square().mean().item() * strides.time / 2 * (1.5 if dimensions == 3 else 1)
    memory = -0.7 * strides.time / math.log(max(kept, 0.1))  # a stride's own length makes part of the correlation
    return values | {"repulsion": -values["repulsion"], "turn_memory": memory, "noise": scatter / (1 - kept) ** 2}


def _speeds(
    strides: Strides, names: list[str], ranges: Mapping[str, float], jitter: float
) -> tuple[dict[str, float], list[str]]:
    """The values, and the parts of which there is no sign."""
    cues = [cue_of(name, ranges) for name in names]
    observed = strides.paces(cues)
    regression = Regression.of(observed, cues)
    found = dict(zip(names, regression.coefficients.tolist(), strict=True))
    kept = min(max(1 + found["speed_memory"] * strides.time, 0.1), 0.98)
    values = {name: min(max(value * strides.time / (1 - kept), -1.0), 1.0) for name, value in found.items()}
    length = strides.length[strides.seen]
    scatter, resting = _scatter_and_rest(length, jitter)
    memory = -strides.time / math.log(kept)
    values |= {"braking": -values["braking"], "speed_memory": memory, "speed_scatter": max(scatter, STEADY)}
    values |= {"burst_size": values["speed_scatter"], "burst_rate": 0.5 / memory}
    values |= {"resume_rate": 0.1 / strides.time, "pause_rate": 0.1 / strides.time * max(resting, RESTING)}
    if scatter < STEADY:
        absent = ["speeds", "social speeds", "wall braking", "bursts"]
        return values, absent + ["pauses"] * (resting < RESTING)
    skewness = stats.skew(regression.stepped(observed)[1][observed.known].numpy())
    return values, ["bursts"] * bool(skewness < SKEWED) + ["pauses"] * (resting < RESTING)


def _scatter_and_rest(length: Tensor, jitter: float) -> tuple[float, float]:
    """The scatter of the logarithm of the speed without the jitter's, and the share of rest beyond that scatter."""
    low, middle, high = np.log(np.quantile(length.numpy(), [0.25, 0.5, 0.75]) + 1e-3 * length.mean().item())
    seen = max((high - low) / 1.349, 1e-3)
    limit = AT_REST * length.mean().item()
    resting = (length < limit).double().mean().item() - stats.norm.cdf(math.log(limit), middle, seen)
    return math.sqrt(min(max(seen**2 - 2 * jitter**2 / math.exp(2 * middle), 0.0), 1.5)), float(resting)
