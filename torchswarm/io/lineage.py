"""Tracks that divide. Each branch becomes an individual, so that no step leads from one daughter to the other."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from torchswarm.errors import InputError
from torchswarm.io.tracks import Tracks

MOST_BRANCHES = 2000
"""Of one track in one frame."""


def part_branches(label: object, tracks: Tracks) -> None:
    """Where an id has several positions in a frame, link them to those before by the least total distance.

    The mother goes on as her nearer daughter. The other daughter of the track 3 is called 3.1.
    """
    values = tracks.values
    axes = [axis for axis in "xyz" if axis in values]
    rows = pd.DataFrame({"who": tracks.individual} | {name: values[name] for name in ("frame", *axes)})
    rows = rows[np.isfinite(rows.x) & np.isfinite(rows.y)].drop_duplicates()
    dividing = rows.who[rows.duplicated(["who", "frame"])].unique()
    if not len(dividing):
        return
    individual, kept = tracks.individual.astype(int), ~np.isin(tracks.individual, dividing)
    for who, track in rows[rows.who.isin(dividing)].groupby("who"):
        before, places, born = np.array([who]), None, 0
        for _, spots in track.groupby("frame"):
            if len(spots) > MOST_BRANCHES:
                raise InputError(
                    f"{label} has {len(spots):,} positions for one id in a frame. Name the ids with --columns."
                )
            here, branch = spots[axes].to_numpy(), np.full(len(spots), -1)
            old, new = ([0], [0]) if places is None else linear_sum_assignment(cdist(places, here))
            branch[new] = before[old]
            for k in np.flatnonzero(branch < 0):
                born, branch[k] = born + 1, len(tracks.names)
                tracks.names.append(f"{tracks.names[who]}.{born}")
            individual[spots.index], kept[spots.index] = branch, True
            before, places = branch, here
    tracks.individual = individual
    tracks.keep(kept)
    tracks.notes.append(f"{len(dividing):,} track(s) divide. Each branch is an individual, and is linked by distance.")
