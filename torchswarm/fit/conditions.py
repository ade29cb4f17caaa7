"""What a fit aims at: target statistics, and how to simulate a swarm that can be compared with them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchswarm.errors import InputError, choose, require_count
from torchswarm.models import Model
from torchswarm.observables import OBSERVABLES, Series, estimate
from torchswarm.observables.averages import covariance
from torchswarm.space import Space
from torchswarm.start import from_recording
from torchswarm.state import State
from torchswarm.trajectory import Trajectory

SHORTEST = 4
"""The fewest frames in a run that is measured."""


class Condition:
    """Targets in one setting. A run lasts `frames` frames, after `warmup_steps` if it is from a fresh start.

    If `persistent`, replicas carry on from one iteration to the next and so stay near their steady state.
    """

    space: Space
    frames: int
    replicas: int
    warmup_steps: int = 0
    persistent: bool = False
    observed: Trajectory | None = None
    target: Tensor

    def __init__(self, statistics: Sequence[str]) -> None:
        if not statistics:
            raise InputError("a fit needs something to match. Give fit.targets, or a recording with --data.")
        self.statistics = {name: choose("statistic", name, OBSERVABLES) for name in statistics}

    def every(self, model: Model) -> int:
        """Steps between frames."""
        raise NotImplementedError

    def start(self, model: Model) -> State:
        """The replicas' first state."""
        raise NotImplementedError

    def observe(self, start: State, run: Trajectory, rows: Tensor | None = None) -> Trajectory:
        """A simulation as the targets saw their swarm. `rows` names the replica of `start()` behind each row."""
        return run

    def uncertainty(self, series: Sequence[Series]) -> tuple[Tensor, Tensor]:
        """The covariance (K, K) of the targets, and that of the means of this run of all replicas."""
        raise NotImplementedError

    def weighting(self, series: Sequence[Series]) -> Tensor:
        """The covariance (K, K) by which to weigh the residuals of this run."""
        of_targets, of_run = self.uncertainty(series)
        return of_targets + of_run

    def measure(self, run: Trajectory) -> list[Series]:
        return [statistic.series(run) for statistic in self.statistics.values()]


class Typed(Condition):
    """Steady-state targets given as numbers, each `value` or `(value, error)`.

    A target without an error is taken to be as precise as one replica's run of `steps`. `start` sets the number
    of particles and of replicas, the precision and the device.
    """

    def __init__(
        self,
        targets: Mapping[str, float | tuple[float, float | None]],
        space: Space,
        start: State,
        steps: int,
        every: int = 1,
        warmup_steps: int = 0,
    ) -> None:
        super().__init__(list(targets))
        require_count("every", every)
        require_count(f"steps, for {SHORTEST} frames,", steps, least=SHORTEST * every)
        require_count("warmup_steps", warmup_steps, least=0)
        pairs = [target if isinstance(target, tuple | list) else (target, None) for target in targets.values()]
        self.target = torch.tensor([value for value, _ in pairs], dtype=torch.float64)
        self._error = torch.tensor([math.nan if e is None else e for _, e in pairs], dtype=torch.float64)
        if not self.target.isfinite().all() or (self._error < 0).any() or self._error.isinf().any():
            raise InputError(f"targets must be finite and their errors zero or more, not {dict(targets)}.")
        self.space, self._start, self._every = space, start, every
        self.frames, self.replicas, self.warmup_steps = steps // every, start.replicas, warmup_steps
        self.persistent = True

    def every(self, model: Model) -> int:
        return self._every

    def start(self, model: Model) -> State:
        return self._start

    def uncertainty(self, series: Sequence[Series]) -> tuple[Tensor, Tensor]:
        of_run, unstated = covariance(series), self._error.isnan()
        of_replica = of_run * self.replicas * unstated.outer(unstated)
        return of_replica + self._error.nan_to_num().square().diag(), of_run


class Recorded(Condition):
    """Targets measured from a recording, which need not be long or stationary.

    The recording is cut into `segments`, and the replicas are shared among them. Each starts from its segment's
    first frame, and is then seen as the recording was: positions alone, at the same frames, with the same gaps.
    """

    def __init__(
        self,
        recording: Trajectory,
        statistics: Sequence[str],
        replicas: int = 16,
        segments: int = 4,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(statistics)
        require_count("replicas", replicas)
        require_count("segments", segments)
        seen = recording.present.any(1).any(0)
        recording = Trajectory(
            recording.position[:, :, seen].detach().cpu().double(),
            recording.space,
            recording.interval,
            recording.start_time,
            None if recording.image is None else recording.image[:, :, seen].cpu(),
        )
        # Frame 0 serves only to give frame 1 its headings. Segments share their end frames.
        segments = -(-segments // recording.replicas)
        self.frames = (recording.frames - 2) // segments
        if self.frames < SHORTEST:
            raise InputError(
                f"{recording.frames} frames are too few for {segments} segments of {SHORTEST} or more. "
                "Lower fit.segments, or use a longer recording."
            )
        self._recording, self._placement = recording, (device, dtype)
        self._firsts = [1 + k * self.frames for k in range(segments)]
        self.space, self.segments = recording.space, segments * recording.replicas
        self.replicas = self.segments * -(-replicas // self.segments)
        pieces = [recording.cut(first, first + self.frames + 1) for first in self._firsts]
        position = torch.stack([piece.position for piece in pieces], 1).flatten(0, 1)
        image = None if recording.image is None else torch.stack([p.image for p in pieces], 1).flatten(0, 1)  # type: ignore[misc]
        self.observed = dataclasses.replace(pieces[0], position=position, image=image)
        self._present = self.observed.present
        self._series = self.measure(self.observed)
        self.target = torch.tensor([estimate(one).mean for one in self._series], dtype=torch.float64)
        for name, value in zip(self.statistics, self.target, strict=True):
            if not value.isfinite():
                raise InputError(f"{name} cannot be measured from this recording: too much is missing. Leave it out.")
        self._covariance = covariance([self._joined(one) for one in self._series])

    def every(self, model: Model) -> int:
        interval, dt = self._recording.interval, model.dt.item()
        every = max(1, round(interval / dt))
        if abs(every * dt / interval - 1) > 1e-3:
            raise InputError(
                f"the frames are {interval:.6g} apart, which is no whole number of steps of dt = {dt:g}. "
                f"Check --fps, or set model.dt={interval / math.ceil(interval / dt):.8g}."
            )
        return every

    def start(self, model: Model) -> State:
        starts = [from_recording(model, self._recording[b], self._firsts) for b in range(self._recording.replicas)]
        return State.join(starts)[torch.arange(self.replicas) % self.segments].to(*self._placement)

    def observe(self, start: State, run: Trajectory, rows: Tensor | None = None) -> Trajectory:
        assert run.image is not None
        position = torch.cat([start.position[:, None], run.position], 1).double()
        if rows is not None:
            position = torch.where(
                self._present[rows % self.segments, ..., None].to(position.device), position, torch.nan
            )
        image = None if self._recording.image is None else torch.cat([start.image[:, None], run.image], 1)
        return Trajectory(position, run.space, run.interval, image=image)

    def uncertainty(self, series: Sequence[Series]) -> tuple[Tensor, Tensor]:
        # What the starts already fix is no noise, so look at the difference between the two, frame by frame.
        repeats, residuals = self.replicas // self.segments, []
        for recorded, simulated in zip(self._series, series, strict=True):
            mean = simulated.value.cpu().unflatten(0, (repeats, self.segments)).mean(0)
            residuals.append(self._joined(Series(recorded.value - mean, recorded.weight)))
        both = covariance(residuals)
        return both * repeats / (repeats + 1), both / (repeats + 1)

    def weighting(self, series: Sequence[Series]) -> Tensor:
        return self._covariance

    def _joined(self, series: Series) -> Series:
        """The segments of each recorded swarm end to end again."""
        return Series(*(tensor.reshape(self._recording.replicas, -1) for tensor in series))
