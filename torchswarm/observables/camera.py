"""What a camera and a tracker do to positions, so that a simulation can be filmed as the recording was."""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.errors import InputError, require_count, warn_caller
from torchswarm.observables.jitter import MATTERS, Jitter, Variogram, find_grid, measure_jitter, true_step
from torchswarm.observables.reversal import find_reversal
from torchswarm.observables.steps import FEWEST_STEPS, MOST_STEPS, Steps
from torchswarm.ops import Vector
from torchswarm.trajectory import Trajectory

VISIBLE = 1e-3
"""Less jitter than this share of a step is none. Floating point alone makes some."""
SYSTEMATIC = 0.01
"""No estimate of the jitter is trusted more closely than this."""


@dataclass(frozen=True)
class Camera:
    """Adds Gaussian jitter, rounds to pixels, and then takes a moving mean. The default does none of these.

    | field      | meaning                                                                                      |
    |------------|----------------------------------------------------------------------------------------------|
    | jitter     | the standard deviation of each recorded coordinate about the true one, from all three causes |
    | stderr     | the error of `jitter`, which a fit carries into the errors of its parameters                 |
    | pixel      | the spacing of the grid that positions are rounded to, and 0 for none                        |
    | origin     | a point of that grid                                                                         |
    | window     | the frames in the moving mean                                                                |
    | correlated | whether the recording's jitter was found to be correlated in time                            |
    """

    jitter: float = 0.0
    stderr: float = 0.0
    pixel: float = 0.0
    origin: tuple[float, ...] = (0.0, 0.0)
    window: int = 1
    correlated: bool = False

    def __post_init__(self) -> None:
        require_count("the camera's window", self.window)
        for name in ("jitter", "stderr", "pixel"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"the camera's {name} must be zero or more, and finite, not {getattr(self, name)}.")

    @staticmethod
    def of(
        recording: Trajectory, jitter: float | None = None, pixel: float | None = None, window: int | None = None
    ) -> Camera:
        """The camera behind a recording. Whatever is not stated is estimated."""
        _warn_of_float32(recording)
        grid = find_grid(recording)
        pixel = (grid.pixel if grid else 0.0) if pixel is None else pixel
        camera = Camera(0.0, 0.0, pixel, grid.origin if grid else (0.0, 0.0), window or 1)
        if jitter is not None:
            return dataclasses.replace(camera, jitter=jitter)
        found = measure_jitter(recording, window)
        if pixel and found.window == 1:
            found = _beside_rounding(Steps.of(recording), camera, found)
        if not found.size > VISIBLE * Steps.of(recording).mean_length():
            return camera
        stderr = math.hypot(found.stderr, SYSTEMATIC * found.size) if found.stderr else 0.0
        return Camera(found.size, stderr, pixel, camera.origin, found.window, found.correlated)

    @property
    def exact(self) -> bool:
        return not self.jitter and not self.pixel and self.window == 1

    def as_jitter(self) -> Jitter:
        return Jitter(max(self.jitter, self._rounding() ** 0.5), self.stderr, self.correlated, self.window)

    def film(self, path: Tensor, seeds: list[int], doubt: float = 0.0) -> Tensor:
        """Paths (B, T, N, D) as they would be recorded. Each replica's jitter comes from its own seed.

        Each replica also draws the size of its jitter, `doubt` standard errors wide. The frames at both ends that
        the moving mean cannot reach are NaN.
        """
        if self.jitter**2 > self._rounding():
            noise = torch.empty(path.shape, dtype=path.dtype)
            for row, seed in zip(noise, seeds, strict=True):
                generator = torch.Generator().manual_seed(seed)
                size = self.jitter + doubt * self.stderr * torch.randn((), generator=generator).item()
                added = max(size**2 - self._rounding(), 0.0) * self.window
                row.normal_(generator=generator).mul_(added**0.5)
            path = path + noise.to(path.device)
        if self.pixel:
            origin, fixed = path.new_tensor([*self.origin, 0.0][: path.shape[-1]]), path.detach()
            rounded = origin + self.pixel * ((fixed - origin) / self.pixel).round()
            path = rounded + (path - fixed) if path.requires_grad else rounded  # rounding has no slope of its own
        if self.window > 1:
            smooth = torch.full_like(path, torch.nan)
            if path.shape[1] >= self.window:
                smooth[:, self.reached(path.shape[1])] = path.unfold(1, self.window, 1).mean(-1)
            path = smooth
        return path

    def reached(self, frames: int) -> slice:
        """The frames of a run that lie in the middle of a whole window."""
        return slice(self.window // 2, frames - (self.window - 1) // 2)

    def describe(self) -> dict[str, Any]:
        """The `camera` of fit.json."""
        return {name: value for name, value in vars(self).items() if name != "origin"} | {
            "jitter": self.as_jitter().size
        }

    def summary(self) -> str:
        text = f"The camera has a jitter of {self.as_jitter().size:.3g}"
        text += f" ± {self.stderr:.2g}" * bool(self.stderr) + " in each coordinate"
        text += f", with rounding to pixels of {self.pixel:.4g}" * bool(self.pixel)
        text += f", after a moving mean over {self.window} frames" * (self.window > 1)
        return f"{text}."

    def warnings(self) -> list[str]:
        if not self.correlated:
            return []
        said = "The recording's jitter is correlated in time, as if the tracker had smoothed it."
        if self.window > 1:
            return [f"{said} It is taken for a moving mean over {self.window} frames. Raw tracks would be safer."]
        return [f"{said} The camera model cannot imitate that, so the parameters may be biased. Fit the raw tracks."]

    def _rounding(self) -> float:
        """The variance that rounding alone leaves."""
        return self.pixel**2 / 12 / self.window


def _warn_of_float32(recording: Trajectory) -> None:
    """Far from the origin, float32 is a coarse grid. It differs between the axes, which no camera here does."""
    points = recording.position.detach()[recording.present][:MOST_STEPS].cpu().numpy()
    if len(points) < FEWEST_STEPS or not np.array_equal(points, points.astype(np.float32)):
        return
    spacings = np.spacing(np.abs(points).min(0).astype(np.float32))
    spacing, step = spacings.max(), Steps.of(recording).mean_length()
    # Whole numbers fit into float32 too, but they leave its last bit unused.
    if spacing > MATTERS * step > 0 and (points[:, spacings.argmax()] / spacing % 2 == 1).any():
        warn_caller(
            f"The positions were stored in float32, which rounds them to {spacing:.2g} so far from the origin, beside "
            f"steps of {step:.2g}. Speeds, turns and fits may be wrong. Export the tracks again with more digits."
        )


def _beside_rounding(steps: Steps, camera: Camera, found: Jitter) -> Jitter:
    """The jitter of positions that are rounded.

    Errors of rounding repeat when an animal swims along a row of pixels, which misleads the estimate. So film a
    random walk like the recorded one, and find the jitter at which it misleads in the same way.
    """
    rounding = camera.pixel**2 / 12
    only_rounding = Jitter(rounding**0.5, 0.0)
    # The walk cannot calibrate jitter that is large beside the steps. Reversals show it, and rounding adds no more.
    reversal = find_reversal(steps, 1) if found.size > steps.mean_length() / 3 else None
    if reversal and reversal.variance > 1.5 * rounding + 3 * reversal.stderr:
        return Jitter.of_variance(reversal.variance, reversal.stderr)
    if not found.size or steps.mean_length() < camera.pixel:  # coarser pixels hide all else
        return only_rounding
    step = true_step(steps.mean_length(), found, len(steps.step))
    turning = max(steps.turn_variance() - 6 * found.size**2 / step**2, 1e-3)
    walk = step * _random_headings(turning, len(steps.step)).cumsum(0)[None]
    variance = rounding
    for _ in range(4):
        filmed = Steps.of(Trajectory(dataclasses.replace(camera, jitter=variance**0.5).film(walk, [0])))
        variance = max(rounding, variance + found.size**2 - Variogram.of(filmed, 4).white_variance()[0])
    if variance < rounding + 6 * found.size * math.hypot(found.stderr, SYSTEMATIC * found.size):
        return only_rounding
    return found._replace(size=variance**0.5)


def _random_headings(variance: float, dimensions: int) -> Tensor:
    """(frame, walker, D): unit vectors that turn with this variance about each axis."""
    random = np.random.default_rng(0)
    if dimensions == 2:
        angle = random.uniform(0, math.tau, 200) + random.normal(0, variance**0.5, (500, 200)).cumsum(0)
        return Vector.at_angle(torch.from_numpy(angle)).tensor()
    first, *turns = map(Vector.of, torch.from_numpy(random.normal(0, variance**0.5, (500, 200, 3))))
    return torch.stack([one.tensor() for one in itertools.accumulate(turns, Vector.turned, initial=first.unit())])
