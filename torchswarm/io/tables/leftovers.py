"""Where a table has no column of ids or no clock, make sure that none of the columns that were left unused is one."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torchswarm.errors import InputError
from torchswarm.io.options import ReadOptions
from torchswarm.io.tables.layout import Layout
from torchswarm.io.tables.numbers import parse_number
from torchswarm.io.tables.sources import Columns

MOST = 40
"""No more unused columns than this are looked at."""
LIKE_AN_ID = re.compile(r"(^|[^a-z])(id|ident|track|ind|animal|subject|object|label|target|agent|who)", re.IGNORECASE)
LEAP = 5
"""From one individual to the next, a position moves at least so many times as far as it does in a step."""


def lacking_roles(layout: Layout, options: ReadOptions) -> set[str]:
    """Which of "id" and "clock" neither the table nor the user has said anything about."""
    said, lacking = {*layout.roles, *options.columns}, set()
    if "id" not in said and any(who is None for who, _ in layout.points):
        lacking.add("id")
    if not said & {"frame", "time", "date"}:
        lacking.add("clock")
    return lacking


def unused_columns(layout: Layout) -> list[int]:
    used = {c for columns in layout.roles.values() for c in columns}
    return [c for c, name in enumerate(layout.names) if name.text and not name.axis and c not in used][:MOST]


def refuse_an_unused_id(label: object, layout: Layout, unused: Columns, x: np.ndarray, y: np.ndarray) -> None:
    """A column of ids has a few values, and the position leaps wherever the value changes."""
    steps = np.hypot(np.diff(x), np.diff(y))
    for c, column in unused.items():
        name, codes = layout.names[c].text, column.codes
        if not 2 <= len(column.categories) <= len(codes) / 2:
            continue
        order, changes = np.argsort(codes, kind="stable"), np.flatnonzero(np.diff(codes))
        within = np.where(np.diff(codes[order]) == 0, np.hypot(np.diff(x[order]), np.diff(y[order])), np.nan)
        # The steps next to each change are the yardstick, since a mark of quality may change only in fast flight.
        within, place = np.r_[np.nan, within, np.nan], np.argsort(order)
        beside = np.r_[within[place[changes]], within[place[changes + 1] + 1]]
        if LIKE_AN_ID.search(name) or _median(steps[changes]) > LEAP * _median(beside):
            raise InputError(
                f"{label} has no column that is known to hold ids, and its column {name!r} looks like one. "
                f"Say so with --columns 'id={name}', or give --columns id=none if all rows are of one individual."
            )


def unused_clock(label: object, layout: Layout, unused: Columns, individual: np.ndarray) -> str | None:
    """Refuse a column that counts on in even steps, and by which the rows would not be aligned as by their order.

    Returns the name of one that aligns them alike but has another unit. It matters unless the user gives the rate.
    """
    order, other_unit = np.argsort(individual, kind="stable"), None
    same = np.diff(individual[order]) == 0
    for c, column in unused.items():
        numbers = [parse_number(cell, "," if "," in cell else ".") for cell in column.categories]
        if None in numbers or not same.any():
            continue
        values = np.array(numbers, float)[column.codes][order]
        gaps = np.diff(values)[same]
        shortest = np.abs(gaps).min()
        counts_rows = not same.all() and len(column.categories) == len(values) and values.max() <= len(values)
        if counts_rows or not shortest > 0:
            continue
        steps = gaps / np.median(np.abs(gaps)[np.abs(gaps) < 1.55 * shortest])
        shuffled = (gaps < 0).any()
        if np.abs(steps - steps.round()).max() > 0.35 or (shuffled and (values % 1 != 0).any()):
            continue
        if shuffled and not _is_dense(values):
            continue
        name, starts = layout.names[c].text, values[np.r_[True, ~same]]
        if (steps.round() != 1).any() or np.ptp(starts) > shortest / 2:
            raise InputError(ask_for_the_clock(label, name))
        other_unit = other_unit or (name if shortest != 1 else None)
    return other_unit


def ask_for_the_clock(label: object, name: str) -> str:
    return (
        f"{label} has no column that is known to hold frames or times, and its column {name!r} looks like one. Say "
        f"which with --columns 'frame={name}' or 'time={name}', or give --columns frame=none if the rows are in order."
    )


def _is_dense(values: np.ndarray) -> bool:
    """Whether whole numbers fill nearly all of their range, and none is more common than frames could be."""
    counts = pd.Series(values).value_counts()
    return bool(len(counts) >= 0.9 * (np.ptp(values) + 1) and counts.max() <= 2 * counts.median())


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
