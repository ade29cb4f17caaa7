"""What a recording says about the keys that a config leaves out."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.spatial import ConvexHull

from torchswarm.config.layers import Layer, resolve
from torchswarm.config.schema import Config
from torchswarm.errors import InputError
from torchswarm.io.reading import describe, load
from torchswarm.io.runs import is_run
from torchswarm.models.base import Scales
from torchswarm.models.loading import model_class
from torchswarm.observables import measure
from torchswarm.ops import Vector
from torchswarm.space import Circle, Open, Periodic, Rectangle, Space
from torchswarm.trajectory import Trajectory


def resolve_with_recording(chosen: Layer, path: Path, fps: float | None) -> tuple[Config, Trajectory, list[str]]:
    """The config, the recording in its space and time, and notes on what was taken from the recording."""
    given = chosen.get("space", {})
    sized = not isinstance(given, dict) or bool(given.keys() & {"size", "radius"})
    outset = resolve({key: chosen[key] for key in ("model", "read", *["space"] * sized) if key in chosen})
    recording = load(path, fps, outset.space.build() if sized and not is_run(path) else None, outset.read)
    assert recording.source is not None
    source = recording.source
    notes = [describe(recording), *source.notes]
    suggested: Layer = {"particles": recording.particles}
    if chosen.get("particles", recording.particles) != recording.particles:
        raise InputError(f"particles is {chosen['particles']}, but {path} has {recording.particles}. Leave it out.")
    if is_run(path) or (
        not sized
        and not isinstance(recording.space, Open)
        and given.get("kind", recording.space.kind) == recording.space.kind
    ):
        suggested["space"] = recording.space.describe()
    elif not sized:
        kind = given.get("kind")
        suggested["space"] = _arena(recording, outset.space.build(), kind).describe()
    config = resolve(chosen, suggested)
    space = config.space.build()
    if "space" in suggested:
        notes.append(f"The space is taken to be {space}. Set `space` if it is not.")
    if space.describe() != recording.space.describe():
        recording = recording.placed_in(space)

    every = config.run.every if "every" in chosen.get("run", {}) else 1
    if source.time_unit == "frame":
        # With no clock of its own, a recording runs on the model's if the user has set that.
        if "dt" in chosen["model"] or "every" in chosen.get("run", {}):
            recording = dataclasses.replace(recording, interval=every * config.model["dt"], start_time=0.0)
        notes.append(f"There is no --fps, so frames are taken to be {recording.interval:g} apart in time.")

    fitted = recording.split(config.fit.holdout)[0]
    guessed = model_class(config.model["name"]).guess(_scales(fitted, every))
    suggested["model"] = {name: value for name, value in guessed.items() if name not in chosen["model"]}
    if suggested["model"]:
        notes.append("From the recording: " + ", ".join(f"{k} = {v:.4g}" for k, v in suggested["model"].items()) + ".")
    dt = resolve(chosen, suggested).model["dt"]
    suggested["run"] = {"every": max(1, round(recording.interval / dt))}
    if suggested["run"]["every"] > 1 and "speed" in suggested["model"] and "speed" not in config.fit.free:
        notes.append("With several steps to a frame, that speed is too low. Set model.speed, or make it free.")
    return resolve(chosen, suggested), recording, notes


def _scales(recording: Trajectory, every: int) -> Scales:
    names = ("speed", "nearest_neighbor_distance", "heading_persistence")
    speed, spacing, persistence = (value.mean for value in measure(recording.as_recorded(), names).values())
    if not (speed > 0 and spacing > 0 and math.isfinite(persistence)):
        raise InputError("a fit needs two or more individuals that move, seen in three or more frames in a row.")
    diffusion = -math.log(min(max(persistence, 0.01), 1 - 1e-9)) / recording.interval
    longest = 0.4 * min(recording.space.size) if isinstance(recording.space, Periodic) else math.inf
    return Scales(speed, spacing, diffusion, recording.interval / every, longest)


def _arena(recording: Trajectory, usual: Space, kind: str | None) -> Space:
    """The model's usual space if the recording fits in it, or else the walls that its outline follows best."""
    points = recording.position[recording.present].double().numpy()
    low, high = points.min(0), points.max(0)
    if kind == "open" or (kind is None and isinstance(usual, Open)):
        return Open()
    if kind in (None, "periodic") and isinstance(usual, Periodic) and (high - low <= usual.size).all():
        return usual
    if kind == "periodic":
        raise InputError("the size of a periodic box cannot be told from a recording. Set space.size.")
    if (high == low).any():
        raise InputError("the recording lies on a line, which shows no arena. Set `space`.")

    box = Rectangle((high - low).tolist(), ((high + low) / 2).tolist())
    outline, scale = points[ConvexHull(points, qhull_options="QJ").vertices], (high - low).max()
    best = minimize(
        lambda center: np.linalg.norm((outline - low) / scale - center, axis=1).max(),
        (high - low) / 2 / scale,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9},
    )
    circle = Circle(float(best.fun * scale), (low + best.x * scale).tolist())
    corners = Vector.of(torch.from_numpy(outline))
    rounder = circle.wall(corners).distance.median() < box.wall(corners).distance.median()
    return circle if kind == "circle" or (kind is None and rounder) else box
