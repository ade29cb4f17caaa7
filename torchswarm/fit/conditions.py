"""What a fit aims at: target statistics, and how to simulate a swarm that can be compared with them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchswarm.errors import InputError, require_count
from torchswarm.fit.statistics import Statistic, lag_of, resolve
from torchswarm.models import Model
from torchswarm.observables import Series, estimate
from torchswarm.observables.averages import Covariance, covariance
from torchswarm.space import Space
from torchswarm.start import from_recording
from torchswarm.state import State
from torchswarm.trajectory import Trajectory

SHORTEST = 4
"""The fewest frames in a run that is measured."""


class Errors(NamedTuple):
    """The covariances (K, K) of the targets and of a run's means, and the independent samples behind them."""

    of_targets: Tensor
    of_run: Tensor
    samples: float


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

    def __init__(self, statistics: Sequence[Statistic]) -> None:
        self.statistics = resolve(statistics)

    def size(self, brief: bool, fresh: bool) -> tuple[int, int]:
        """The replicas and frames of a run. A brief one costs about a quarter of a full one."""
        raise NotImplementedError

    def every(self, model: Model) -> int:
        """Steps between frames."""
        raise NotImplementedError

    def start(self, model: Model) -> State:
        """The replicas' first state."""
        raise NotImplementedError

    def observe(self, start: State, run: Trajectory, rows: Tensor | None = None) -> Trajectory:
        """A simulation as the targets saw their swarm. `rows` names the replica of `start()` behind each row."""
        return run

    def errors(self, series: Sequence[Series]) -> Errors:
        """Given the series of a full run."""
        raise NotImplementedError

    def weighting(self, series: Sequence[Series]) -> Covariance:
        """The covariance (K, K) by which to weigh the residuals of a run."""
        of_targets, of_run, samples = self.errors(series)
        return Covariance(of_targets + of_run, samples)

    def yardstick(self, series: Sequence[Series]) -> Tensor:
        """The variances (K,) in which the loss is shown."""
        return self.weighting(series).matrix.diagonal()

    def measure(self, run: Trajectory) -> list[Series]:
        return [measure(run) for measure in self.statistics.values()]


class Typed(Condition):
    """Steady-state targets given as numbers, each `value` or `(value, error)`.

    A target without an error is taken to be as precise as one replica's run of `steps`. `start` sets the number
    of particles and of replicas, the precision and the device. Turn `persistent` off where the state that a
    swarm reaches depends on its history: each run then begins at `start`.
    """

    def __init__(
        self,
        targets: Mapping[Statistic, float | tuple[float, float | None]],
        space: Space,
        start: State,
        steps: int,
        every: int = 1,
        warmup_steps: int = 0,
        persistent: bool = True,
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
        self.persistent = persistent
        self._longest_lag = max(map(lag_of, self.statistics))
        if self.frames < self._longest_lag + SHORTEST:
            raise InputError(
                f"a run of {self.frames} frames is too short for a lag of {self._longest_lag}. Raise steps."
            )

    def size(self, brief: bool, fresh: bool) -> tuple[int, int]:
        if brief and (fresh or not self.persistent):  # the warm-up cannot be cut
            return max(min(4, self.replicas), self.replicas // 4), self.frames
        if brief and not any(name.endswith("_variance") for name in self.statistics):  # a short run varies less
            return self.replicas, max(self._longest_lag + SHORTEST, self.frames // 4)
        return self.replicas, self.frames

    def every(self, model: Model) -> int:
        return self._every

    def start(self, model: Model) -> State:
        return self._start

    def errors(self, series: Sequence[Series]) -> Errors:
        (of_run, samples), unstated = covariance(series), self._error.isnan()
        of_replica = of_run * len(series[0].value) * unstated.outer(unstated)
        return Errors(of_replica + self._error.nan_to_num().square().diag(), of_run, samples)


class Recorded(Condition):
    """Targets measured from a recording, which need not be long or stationary.

    The recording is cut into `segments`, and the replicas are shared among them. Each starts from its segment's
    first frame, and is then seen as the recording was: positions alone, at the same frames, with the same gaps.
    """

    def __init__(
        self,
        recording: Trajectory,
        statistics: Sequence[Statistic],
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
            track=None if recording.track is None else recording.track[:, :, seen].cpu(),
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
        known = [name for name in ("position", "image", "track") if getattr(recording, name) is not None]
        stacked: dict[str, Any] = {
            name: torch.stack([getattr(p, name) for p in pieces], 1).flatten(0, 1) for name in known
        }
        self.observed = dataclasses.replace(pieces[0], **stacked)
        self._track = self.observed.track
        self._present = self.observed.present
        self._series = self.measure(self.observed)
        self.target = torch.tensor([estimate(one).mean for one in self._series], dtype=torch.float64)
        for name, value in zip(self.statistics, self.target, strict=True):
            if not value.isfinite():
                raise InputError(
                    f"{name} has no value in segments of {self.frames} frames. Lower fit.segments, or leave it out."
                )
        self._covariance = covariance([self._joined(one) for one in self._series])

    def size(self, brief: bool, fresh: bool) -> tuple[int, int]:
        return self.segments * max(1, self.replicas // self.segments // 4) if brief else self.replicas, self.frames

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
        position = torch.cat([start.position[:, None], run.position], 1)
        if rows is not None:
            position = torch.where(
                self._present[rows % self.segments, ..., None].to(position.device), position, torch.nan
            )
        image = None if self._recording.image is None else torch.cat([start.image[:, None], run.image], 1)
        track = None if rows is None or self._track is None else self._track[rows % self.segments].to(position.device)
        return Trajectory(position, run.space, run.interval, image=image, track=track)

    def errors(self, series: Sequence[Series]) -> Errors:
        # What the starts already fix is no noise, so look at the difference between the two, frame by frame.
        repeats, residuals = len(series[0].value) // self.segments, []
        for recorded, simulated in zip(self._series, series, strict=True):
            mean = simulated.value.cpu().unflatten(0, (repeats, self.segments)).mean(0)
            residuals.append(self._joined(Series(recorded.value - mean, recorded.weight)))
        both, samples = covariance(residuals)
        return Errors(both * repeats / (repeats + 1), both / (repeats + 1), samples)

    def weighting(self, series: Sequence[Series]) -> Covariance:
        # Weights that came from the recording's own noise would favour the very statistics that it disturbs.
        repeats = len(series[0].value) // self.segments
        if repeats < 2:
            return self._covariance
        rows = [Series(*(tensor.unflatten(0, (repeats, self.segments)) for tensor in one)) for one in series]
        matrix, samples = covariance([Series((v - v.mean(0)).flatten(1), w.flatten(1)) for v, w in rows])
        simulated = matrix * repeats**2 / (repeats - 1)
        # A model can be far steadier than the animals, as in a speed that it holds constant.
        excess = (self.errors(series).of_targets.diagonal() - 2 * simulated.diagonal()).clamp(min=0)
        return Covariance(simulated + excess.diag(), samples * (repeats - 1) / repeats)

    def yardstick(self, series: Sequence[Series]) -> Tensor:
        return self._covariance.matrix.diagonal()  # the same in every iteration

    def _joined(self, series: Series) -> Series:
        """The segments of each recorded swarm end to end again."""
        return Series(*(tensor.reshape(self._recording.replicas, -1) for tensor in series))
