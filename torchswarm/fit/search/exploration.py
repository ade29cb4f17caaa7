"""The wide search for typed targets: survey the parameters, descend from the best points, and settle the warm-up."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchswarm.fit.search.descent import GAIN, descend, same
from torchswarm.fit.search.gauss_newton import LONGEST_STEP
from torchswarm.fit.search.glance import NEAR, Aim, Glance, glance
from torchswarm.fit.search.problem import Problem, Purpose
from torchswarm.fit.search.relaxation import relaxation
from torchswarm.fit.search.scan import sobol_points

SPANS = (30.0, 100.0, 1000.0)
"""Each survey looks within one of these factors of the start. The next is made only while the targets are missed."""
DESCENTS, FURTHER = 5, 2
"""The descents after a survey, and how many more follow one that arrives, to look for other solutions."""
LONGEST_RUNS, AFFORDABLE = 8, 1e6
"""A warm-up may grow to so many of the user's whole runs, or to so many particle-steps if that is more."""
MOST_COPIES = 4
GOOD, PROMISING = 2.0, 100.0
"""A finished attempt with a misfit below the first will do. An end below the second may be near a solution."""


class End(NamedTuple):
    """Where a descent ended, and its `misses` and `gaps` (K,), as a full run saw them. `survey` counts from 1."""

    point: Tensor
    misses: Tensor
    gaps: Tensor
    arrived: bool
    copies: int
    survey: int

    @property
    def misfit(self) -> float:
        return self.misses.square().mean().item()

    @property
    def gap(self) -> float:
        return self.gaps.square().mean().item()


class Young(NamedTuple):
    """A search that arrived while the swarm was still changing. It stands if the next survey finds no steady state."""

    warmups: list[int]
    ends: list[tuple[Any, ...]]
    lengthened: str
    surveys: int


@dataclass
class Explored:
    """Plain values, so that a checkpoint holds them all.

    `points`, `means` and `misfits` have an entry for each batch, and `ends` the fields of each `End`. `drift` says how
    the swarm at the point `watched` still changes after its warm-up, if it does, and `shift` by how much.
    """

    surveys: int = 0
    points: list[Tensor] = field(default_factory=list)
    means: list[Tensor] = field(default_factory=list)
    misfits: list[Tensor] = field(default_factory=list)
    ends: list[tuple[Any, ...]] = field(default_factory=list)
    watched: Tensor | None = None
    drift: str = ""
    shift: Tensor | None = None
    lengthened: str = ""
    keeps_warmup: bool = False

    def tried(self, parameters: int) -> tuple[Tensor, Tensor]:
        """All the points (M, P) and their misfits (M,)."""
        none = torch.zeros(0, parameters, dtype=torch.float64)
        return torch.cat([none, *self.points]), torch.cat([none[:, 0], *self.misfits])

    def ranked(self, start: Tensor) -> list[End]:
        """Best first. Of those that fit equally well, that is the nearest to the start."""
        ends = [End(*one) for one in self.ends]
        return sorted(ends, key=lambda end: (not end.arrived, max(end.misfit, 1.0), (end.point - start).norm().item()))


class Explorer:
    """`scan` sets the size of a survey, and 0 allows none. `report` is called after each batch."""

    def __init__(self, problem: Problem, scan: int, report: Callable[[], None]) -> None:
        self.problem, self.free, self.scan, self.report = problem, problem.free, scan, report
        self.aim, self.explored = Aim.of(problem), Explored()
        self.replicas = max(one.replicas for one in problem.conditions.values())
        self._young: Young | None = None

    @property
    def exhausted(self) -> bool:
        return not self.scan or self.explored.surveys >= len(SPANS)

    def look(self, points: Tensor, replicas: int) -> Glance:
        explored = self.explored
        seen = glance(self.problem, points, replicas, len(explored.points))
        explored.points.append(points)
        explored.means.append(seen.means)
        explored.misfits.append(seen.misfits())
        self.report()
        return seen

    def explore(self) -> Tensor:
        """The best point that the surveys lead to."""
        explored = self.explored
        while not (self.exhausted or self._arrived()):
            if self._young and explored.surveys > self._young.surveys:
                break
            self._descend_from(self._survey())
        if self._young and not self._arrived():
            for ensemble, warmup in zip(self.problem.ensembles, self._young.warmups, strict=True):
                ensemble.warmup_steps = warmup
            explored.ends, explored.lengthened, explored.watched = self._young.ends, self._young.lengthened, None
            explored.keeps_warmup = True
        self._young = None
        return self._best().point if explored.ends else self.free.start

    def explore_again(self, point: Tensor, seen: Glance) -> Tensor | None:
        """A more promising point, after a closer look has shown that the best so far leads to this one."""
        if not self.explored.ends:
            return None
        missed = self._best()._replace(point=point, misses=seen.misses()[0], gaps=seen.gaps()[0])
        warmups = self._warmups()
        if self.nearer_than(point) is not None:
            return None
        self._reject_best(missed)
        other = self.explore()
        better = self.explored.ends and self._best().misfit < GAIN * missed.misfit
        return other if better or self._arrived() or warmups != self._warmups() else None

    def gap_at(self, point: Tensor) -> float:
        return self.look(point[None], self.replicas).gaps().square().mean().nan_to_num(math.inf).item()

    def nearer_than(self, point: Tensor) -> Tensor | None:
        """The nearest point to targets that every survey has missed by far, if it clearly beats this `point`.

        Far from the targets, the steps that finish a fit can lead away from it, since they weigh the misses otherwise.
        """
        if not (self.explored.ends and self.exhausted) or self._arrived():
            return None
        ends = self.explored.ranked(self.free.start)
        nearest = min(ends, key=lambda end: end.gap)
        return nearest.point if ends[0].misfit > PROMISING and nearest.gap < GAIN * self.gap_at(point) else None

    def lengthen_warmup(self, point: Tensor, allowed: bool = True) -> bool:
        """Measure the relaxation at a point, unless that is known. Returns whether any warm-up has changed."""
        explored, problem, changed = self.explored, self.problem, False
        if explored.watched is not None and (point - explored.watched).abs().max() < LONGEST_STEP:
            return False
        drifts, shifts = [], []
        for k, ensemble in enumerate(problem.ensembles):
            condition = ensemble.condition
            whole = condition.warmup_steps + condition.frames * ensemble.every
            longest = max(LONGEST_RUNS * whole, round(AFFORDABLE / ensemble.start.particles))
            may_grow = allowed and condition.persistent and not explored.keeps_warmup
            found = relaxation(ensemble, point, problem.noise_seed(Purpose.RELAX, k), longest if may_grow else 0)
            if found.warmup_steps > ensemble.warmup_steps:
                ensemble.warmup_steps, changed = found.warmup_steps, True
                explored.lengthened = explored.lengthened or found.drift or "the scatter could hide a drift"
            drifts.append(found.drift)
            shifts.append(found.shift)
        explored.drift, explored.shift = next(filter(None, drifts), ""), torch.cat(shifts)
        explored.watched = None if changed and explored.drift else point
        return changed

    def confirms(self, end: End) -> bool:
        """Whether a fresh run at an end has the targets, and is as steady as the answer's."""
        seen = self.look(end.point[None], self.replicas * end.copies**2)
        if not (seen.near() and seen.precise().all() and seen.misses().abs().max() < NEAR):
            return False
        seeds = (self.problem.noise_seed(Purpose.RELAX, k) for k in range(len(self.problem.ensembles)))
        drifts = (
            relaxation(one, end.point, seed, 0).drift for one, seed in zip(self.problem.ensembles, seeds, strict=True)
        )
        return bool(self.explored.drift) or not any(drifts)

    def landscape(self) -> tuple[Tensor, Tensor]:
        """The values (M, P) of the parameters at all points that were tried, and their misfits (M,)."""
        points, misfits = self.explored.tried(len(self.free.names))
        return self.free.values_at(points), misfits

    def _warmups(self) -> list[int]:
        return [one.warmup_steps for one in self.problem.ensembles]

    def _best(self) -> End:
        """The runs that follow get as many replicas as its noise demands."""
        best = self.explored.ranked(self.free.start)[0]
        for ensemble in self.problem.ensembles:
            ensemble.copies = best.copies
        return best

    def _arrived(self) -> bool:
        return any(End(*one).arrived for one in self.explored.ends)

    def _reject_best(self, instead: End) -> None:
        others = self.explored.ranked(self.free.start)[1:]
        self.explored.ends = [tuple(end) for end in (instead._replace(arrived=False), *others)]

    def _equilibrate(self) -> None:
        """Lengthen the warm-up until it suits the best point, which moves meanwhile. Reject one that never rests."""
        explored = self.explored
        seeks_rest = any(one.persistent for one in self.problem.conditions.values()) and not explored.keeps_warmup
        while explored.ends:
            best, before = self._best(), Young(self._warmups(), explored.ends, explored.lengthened, explored.surveys)
            changed = self.lengthen_warmup(best.point)
            young = best.arrived and seeks_rest and explored.drift
            self._young = self._young or (before if young else None)
            if changed and explored.drift:
                ends, explored.ends = explored.ranked(self.free.start), []  # what was learned of them no longer holds
                for end in ends[: 1 + FURTHER]:
                    if end.arrived or not self._arrived():
                        self._descend(end.point, 0.4, end.survey)
            elif young:
                self._reject_best(best)
            else:
                return

    def _descend_from(self, starts: list[Tensor]) -> None:
        explored, left = self.explored, len(starts)
        for k, start in enumerate(starts):
            arrived = self._descend(start, 0.7, explored.surveys)
            if k == 0 and explored.ends and self._best().misfit < PROMISING:  # a wrong warm-up would waste the others
                self._equilibrate()
            if (left := min(left - 1, FURTHER) if arrived else left - 1) == 0:
                break
        self._equilibrate()
        if explored.ends and not self._arrived() and self._best().survey == explored.surveys:
            self._descend(self._best().point, 0.25, explored.surveys, careful=True)
            self._equilibrate()

    def _survey(self) -> list[Tensor]:
        """Look at the start and at Sobol points round it. Returns those from which to descend, best first."""
        explored, free = self.explored, self.free
        count = self.scan * 2 ** min(len(free.start) + 1, 5)
        low, high = free.around_start(SPANS[explored.surveys])
        points = sobol_points(low, high, count, self.problem.seed + explored.surveys)
        explored.surveys += 1
        points = torch.cat([free.start[None], points]) if explored.surveys == 1 else points
        seen = self.look(points, 2)

        # So coarse a survey meets a precise statistic only by luck. Count each in how near the best fifth come to it.
        misses = seen.residuals().abs()
        sought = self.aim.compressed_error(self.aim.precision, self.aim.target)
        scores = (misses / misses.nanquantile(0.2, dim=0).hypot(sought)).square().log1p().sum(1).nan_to_num(math.inf)
        apart = 1.5 * (high - low) / count ** (1 / len(low)) + 1e-9
        starts: list[Tensor] = []
        for k in scores.argsort(stable=True)[: max(count // 3, 1)].tolist():
            if scores[k] < math.inf and all(((points[k] - other) / apart).norm() > 1 for other in starts):
                starts.append(points[k])
        fair_start = explored.surveys == 1 and scores[0] <= scores.median()
        if fair_start and not any(same(free.start, one) for one in starts[:2]):
            starts.insert(1, free.start)  # the user may know better
        return starts[:DESCENTS]

    def _descend(self, start: Tensor, radius: float, survey: int, careful: bool = False) -> bool:
        """Returns whether it arrived at the targets. A `careful` one takes more replicas from the beginning."""
        sizes = (self.replicas // 2, self.replicas) if careful else (2, self.replicas // 2)
        known = [end for end in self.explored.ranked(self.free.start) if end.arrived]
        point = descend(self.look, self.free, start, radius, sizes, [end.point for end in known])
        if any(same(point, end.point) for end in known):
            return True
        seen = self.look(point[None], self.replicas)
        if seen.misfits().isinf():
            return False
        # Five iterations are averaged, and their mean should have half the variance that is sought.
        wanted = 0.4 * (seen.stderr / self.aim.precision / (2 - self.aim.stated.double())).square().max().item()
        copies = min(max(math.ceil(wanted), 1), MOST_COPIES)
        arrived = bool(seen.near() and seen._replace(replicas=seen.replicas * copies**2).precise().all())
        self.explored.ends = [
            *self.explored.ends,
            tuple(End(point, seen.misses()[0], seen.gaps()[0], arrived, copies, survey)),
        ]
        return arrived
