"""Which parts of `animal` a recording calls for, and where their fit starts.

The starts come from regressions of the turns and of the changes of pace. Jitter and the time between frames bias them,
which the fit then corrects.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from torch import Tensor

from torchswarm.fit.targets.footage import Footage
from torchswarm.fit.targets.responses import Regression
from torchswarm.fit.targets.segments import Segments
from torchswarm.fit.targets.strides import AT_REST, TO_AXIS, Strides, Turns
from torchswarm.models.animal import SOCIAL_SPEEDS, TAXIS, WALL_SPEEDS, Animal
from torchswarm.models.base import Scales
from torchswarm.space import Periodic, Space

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
    "wall following": ("wall_following", "wall_attraction"),
    "wall speeds": WALL_SPEEDS,
    "bias": ("turn_bias",),
    "taxis": TAXIS,
    "home": ("homing",),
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
    "wall_attraction": ("turn_to_wall", "wall_range"),
    "turn_memory": ("turn_again", None),
    "turn_bias": ("turn_aside", None),
    **{name: (cue, None) for name, cue in zip(TAXIS, TO_AXIS, strict=True)},
    "speed_scatter": ("pace_offset", None),
    "speed_memory": ("pace_own", None),
    "catch_up": ("pace_toward", "attraction_radius"),
    "braking": ("pace_toward", "repulsion_radius"),
    "speed_matching": ("pace_along", "alignment_radius"),
    "wall_braking": ("pace_from_wall", "wall_range"),
    "wall_slowing": ("pace_at_wall", "wall_range"),
}
"""The cue that shows each parameter, and the radius within which it does."""
SOCIAL_RANGES = ("alignment_radius", "attraction_radius", "repulsion_radius")
RADII = 16
"""So many are tried for each range."""
STEADY, SKEWED, RESTING = 0.07, 0.7, 0.03
"""Speeds vary if their scatter is above the first. They come in bursts if the skewness of their changes is above the
second, and with pauses if the share of rest is more than the third above what their scatter explains."""
CLEAR, STRONG, PLENTY = 4, 9, 4000
"""An `OPTIONAL` parameter is on if its cue's coefficient is the first so many errors from zero, and a range is free if
its term is the second. With the third so many turns, the `USUAL` ones are on in any case, and bursts and pauses may be.
To free more than the recording can settle would only blur the rest."""
USUAL = ("wall_following", *SOCIAL_SPEEDS, *WALL_SPEEDS)
OPTIONAL = (*USUAL, "turn_bias", "homing", *TAXIS, "front_bias", "torque_exponent")
BOUNDS = {"noise_exponent": (-3.0, 3.0), "torque_exponent": (-2.0, 2.0)}
"""Beyond these, turns become so large that a heading is lost in one step."""


class Start(NamedTuple):
    """The `values` are those with every part on. `shown` names the parameters that the recording can speak of."""

    values: dict[str, float]
    shown: list[str]


class Regressed(NamedTuple):
    """Each parameter's coefficient, its size in `sigmas`, and what the cues have `left` unexplained."""

    found: dict[str, float]
    sigmas: dict[str, float]
    left: Tensor

    @staticmethod
    def of(observe: Callable[[list[str]], Turns], cues: Mapping[str, str]) -> Regressed:
        observed = observe([*cues.values()])
        regression = Regression.of(observed, [*cues.values()])
        columns = regression.coefficients, regression.sigmas(observed).abs()
        found, sigmas = (dict(zip(cues, column.tolist(), strict=True)) for column in columns)
        return Regressed(found, sigmas, regression.stepped(observed)[1][observed.known])


def find_start(footage: Footage, seen: Scales, given: Mapping[str, Any], sample: int | None = None) -> Start:
    """`given` holds the values that the user has set, of which the ranges are taken as they are."""
    space, cuts = footage.recording.space, Segments.of(footage, 2, sample)
    strides = Strides(cuts.observed() if cuts.share < 1 else footage.recording, footage.stride)
    names = possible(space)
    of_turns, of_paces = ([one for one in CUES if one in names and kind in CUES[one][0]] for kind in ("turn", "pace"))
    values = Animal.guess(seen) | switched_off(
        [*OPTIONAL, "wall_avoidance", "wall_attraction", "noise_exponent", "falloff"]
    )

    best = _best_ranges(strides, of_turns, _candidates(seen, space, given), values)
    sigmas = Regressed.of(strides.turns, {name: cue_of(name, best) for name in of_turns}).sigmas
    strong = {CUES[name][1] for name in of_turns if sigmas[name] > STRONG}
    # For a weak social term, the best of many ranges would be chance's choice, and would inflate the term.
    held = {name: values[name] if name in SOCIAL_RANGES else best[name] for name in best if name not in strong}
    values |= _best_ranges(strides, of_turns, _candidates(seen, space, held | dict(given)), values)

    cues = {name: cue_of(name, values) for name in of_turns}
    turns = Regressed.of(strides.turns, cues)
    by_bearing = Regressed.of(strides.turns, cues | {cue: cue for cue in cues_ahead(values)})
    paces = Regressed.of(strides.paces, {name: cue_of(name, values) for name in of_paces})
    scatter, resting = _scatter_and_rest(strides.length[strides.seen], footage.camera.as_jitter().size)
    values |= _turning(turns, strides) | _speeds(paces, strides.time, max(scatter, STEADY), max(resting, RESTING))

    sigmas = turns.sigmas | paces.sigmas | {"front_bias": max(by_bearing.sigmas[cue] for cue in cues_ahead(values))}
    sigmas["torque_exponent"] = math.inf if strong & set(SOCIAL_RANGES) else 0.0
    absent = ["speeds", "social speeds", "wall speeds", "bursts"] * (scatter < STEADY)
    absent += ["bursts"] * bool(stats.skew(paces.left.numpy()) < SKEWED) + ["pauses"] * (resting < RESTING)
    absent += ["bursts", "pauses"] * (scarce := len(paces.left) < PLENTY)
    lacking = {*held, *(name for part in absent for name in PARTS[part])}
    lacking |= {name for name in OPTIONAL if sigmas.get(name, 0.0) < CLEAR and (scarce or name not in USUAL)}
    return Start(values, [name for name in names if name not in lacking])


def possible(space: Space) -> list[str]:
    """The parameters that can act in a space."""
    names = [name for part in PARTS.values() for name in part if name not in TAXIS[space.dimensions :]]
    if isinstance(space, Periodic):
        names.remove("homing")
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
        held |= {*PARTS["social speeds"], *PARTS["wall speeds"], *PARTS["bursts"], *PARTS["pauses"]}
    if {"alignment", "attraction", "repulsion"} <= held:
        held |= {*PARTS["social speeds"], *PARTS["bearing"]}
    return [name for name in names if name not in held]


def cue_of(name: str, ranges: Mapping[str, float]) -> str:
    kind, radius = CUES[name]
    return kind if radius is None else f"{kind}@{ranges[radius]:.3g}"


def cues_ahead(ranges: Mapping[str, float]) -> list[str]:
    """Those that show `front_bias`."""
    return [cue_of(name, ranges).replace("@", "_ahead@") for name in ("alignment", "attraction", "repulsion")]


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
    observed = strides.turns(columns)
    cues, turn = observed.rows()
    products, moments = cues.T @ cues, cues.T @ turn

    def explained(ranges: dict[str, float]) -> float:
        if ranges["attraction_radius"] < 1.4 * ranges["repulsion_radius"]:
            return -math.inf
        at = [columns.index(cue_of(name, ranges)) for name in names]
        return (moments[at] @ observed.inverse(products[at][:, at], [columns[k] for k in at]) @ moments[at]).item()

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


def _turning(turns: Regressed, strides: Strides) -> dict[str, float]:
    kept = min(max(turns.found["turn_memory"], 0.0), 0.9)
    values = {name: value / (1 - kept) for name, value in turns.found.items()}
    scatter = turns.left.square().mean().item() * strides.time / 2 * (1.5 if strides.run.dimensions == 3 else 1)
    memory = -0.7 * strides.time / math.log(max(kept, 0.1))  # a stride's own length makes part of the correlation
    values |= {"repulsion": -values["repulsion"], "turn_memory": memory}
    return values | {"noise": max(scatter / (1 - kept) ** 2, 1e-9 / strides.time)}


def _speeds(paces: Regressed, time: float, scatter: float, resting: float) -> dict[str, float]:
    """`time` is that of a stride."""
    kept = min(max(1 + paces.found["speed_memory"] * time, 0.1), 0.98)
    memory = -time / math.log(kept)
    values = {name: min(max(value * time / (1 - kept), -1.0), 1.0) for name, value in paces.found.items()}
    values |= {name: -values[name] for name in ("braking", "wall_slowing") if name in values}
    values |= {"speed_memory": memory, "speed_scatter": scatter, "burst_size": scatter, "burst_rate": 0.5 / memory}
    return values | {"resume_rate": 0.3 / time, "pause_rate": 0.3 / time * resting}


def _scatter_and_rest(length: Tensor, jitter: float) -> tuple[float, float]:
    """The scatter of the logarithm of the speed without the jitter's, and the share of rest beyond that scatter."""
    low, middle, high = np.log(np.quantile(length.numpy(), [0.25, 0.5, 0.75]) + 1e-3 * length.mean().item())
    seen = max((high - low) / 1.349, 1e-3)
    limit = AT_REST * length.mean().item()
    resting = (length < limit).double().mean().item() - stats.norm.cdf(math.log(limit), middle, seen)
    return math.sqrt(min(max(seen**2 - 2 * jitter**2 / math.exp(2 * middle), 0.0), 1.5)), float(resting)
