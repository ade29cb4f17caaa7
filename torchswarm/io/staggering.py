"""Tracks that are each evenly spaced, but out of step with each other."""

from __future__ import annotations

import numpy as np

from torchswarm.io.tracks import Tracks

IN_STEP = 0.02
"""Clocks that differ by less than this share of a step agree."""


def own_gaps(individual: np.ndarray, moment: np.ndarray) -> np.ndarray:
    """The steps between the successive moments of each individual."""
    rows = np.lexsort((moment, individual))
    gaps = np.diff(moment[rows])[np.diff(individual[rows]) == 0]
    return gaps[gaps > 0]


def bring_into_step(tracks: Tracks, clock: str, step: float) -> None:
    """Put all rows on one grid of this `step` in the column `clock`.

    Tracks that overlap in time are a group, which keeps the clock that most of its rows have. Its other tracks are
    interpolated to that clock, since a shift would move them against their neighbours. Whole groups are then shifted.
    """
    tracks.keep(np.lexsort((tracks.values[clock], tracks.individual)))
    values, who = tracks.values, tracks.individual
    origin = values[clock].min()
    moment = (values[clock] - origin) / step
    firsts = np.flatnonzero(np.r_[True, np.diff(who) != 0])
    lengths = np.diff(firsts, append=len(who))
    begins, ends = moment[firsts], moment[firsts + lengths - 1]

    order, group = np.argsort(begins), np.zeros(len(firsts), int)
    group[order] = np.r_[0, begins[order][1:] > np.maximum.accumulate(ends[order])[:-1]].cumsum()
    phases = np.rint(begins % 1 / IN_STEP).astype(int) % round(1 / IN_STEP)
    votes = np.zeros((group.max() + 1, round(1 / IN_STEP)))
    np.add.at(votes, (group, phases), lengths)
    leader = np.zeros(len(votes))
    leading = phases == votes.argmax(1)[group]
    leader[group[leading]] = begins[leading] % 1

    on_grid = moment - np.repeat(leader[group], lengths)
    between = np.abs(on_grid - np.rint(on_grid)) > IN_STEP
    target = np.where(between, np.ceil(on_grid), np.rint(on_grid))
    later = np.minimum(np.arange(len(who)) + 1, len(who) - 1)
    spans = (who[later] == who) & (np.abs(on_grid[later] - on_grid - 1) < 0.5)
    for axis in values.keys() & set("xyz"):
        share = (target - on_grid) / (on_grid[later] - on_grid)
        values[axis] = np.where(between, values[axis] + share * (values[axis][later] - values[axis]), values[axis])
    values[clock] = origin + step * (target + np.repeat(np.rint(leader[group]), lengths))
    tracks.keep(spans | ~between)
    moved = len(np.unique(who[between]))
    how = (
        f"{moved:,} of them were interpolated to the clock of their neighbours"
        if moved
        else "Each group that is seen together was shifted by at most half a step"
    )
    tracks.notes.append(f"The tracks are out of step with each other. {how}.")
