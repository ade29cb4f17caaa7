"""From a table and its layout to `Tracks`."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.errors import InputError, listing
from torchswarm.io.options import SECONDS, ReadOptions
from torchswarm.io.tables.layout import Layout, Point
from torchswarm.io.tables.names import TIME_UNITS
from torchswarm.io.tables.numbers import is_missing, is_number, parse_number
from torchswarm.io.tables.sources import Columns, InMemory, Table, Wanted
from torchswarm.io.tables.times import seconds_of
from torchswarm.io.tracks import Tracks, choose_part, in_order
from torchswarm.store.writing import FORMULA


def tracks_from(label: object, table: Table, layout: Layout, options: ReadOptions, format: str) -> Tracks:
    notes: list[str] = []
    tool, roles, names = _tool(layout), layout.roles, layout.names
    points = _chosen_points(layout, options, notes)
    if not roles.keys() & {"frame", "time", "date"} and not names[0].text and "id" not in roles:
        roles["frame"] = [0]  # pandas's index
    written = [
        c
        for c in roles.get("time", [])
        if options.time_format or "date" in roles or not _holds_numbers(table, layout, c)
    ]
    wanted = Wanted(
        [c for axes in points.values() for axis, c in axes.items() if axis != "likelihood"],
        [
            c
            for role in ("frame", "time", "heading", "missing", "replica")
            for c in roles.get(role, [])
            if c not in written
        ]
        + [axes["likelihood"] for axes in points.values() if "likelihood" in axes],
        written + [c for role in ("id", "date", "part") for c in roles.get(role, [])],
    )
    columns = table.load(layout, wanted, notes)
    for role, (first, *others) in roles.items():
        for other in others:
            if not pd.Series(columns[first]).astype(object).equals(pd.Series(columns[other]).astype(object)):
                both = listing([names[first].text, names[other].text])
                raise InputError(
                    f"{label} has two columns that could be the {role}: {both}. "
                    f"Choose by name or number, as in --columns {role}={first + 1}."
                )

    shared = _clock(label, layout, columns, options, notes)
    shared |= {role: columns[roles[role][0]] for role in ("heading", "missing", "replica") if role in roles}
    if "part" in roles:
        parts = columns[roles["part"][0]]
        shared["part"] = np.asarray(
            parts == choose_part([part for part in pd.unique(parts) if part], options.body_part, notes)
        )
    tracks = _gather(layout, points, columns, shared, tool or f"{'wide' if len(points) > 1 else 'long'} {format}")
    tracks.notes, tracks.geographic = notes, names[wanted.places[0]].axis in ("lon", "lat")
    if (
        len(units := {names[c].unit for c in wanted.places if names[c].unit and names[c].axis != "z"}) > 1
        and not tracks.geographic
    ):
        raise InputError(
            f"{label} has coordinates in different units: {listing(sorted(map(str, units)))}. Convert them to one."
        )
    tracks.length_unit = next(iter(units), "px" if tool == "DeepLabCut" else None)
    if not tracks.names and len(tracks.individual):
        raise InputError(
            f"{label} has no ids in its column {names[roles['id'][0]].text!r}. Name another with --columns id=NAME."
        )
    _drop_rows(label, tracks, options)
    _join_spellings(tracks)
    if tool is None:
        used = [c for role in ("frame", "date", "time", "id") for c in roles.get(role, [])[:1]] + wanted.places[:2]
        tracks.format += f" ({', '.join(names[c].text or 'index' for c in used)}{', …' * (len(points) > 1)})"
    return tracks


def _tool(layout: Layout) -> str | None:
    names = {name.text.upper().split(" (")[0] for name in layout.names}
    marks = {"TrackMate": {"TRACK_ID", "POSITION_X"}, "TRex": {"X#WCENTROID"}, "trackpy": {"PARTICLE", "FRAME", "X"}}
    tool = layout.tool or next((tool for tool, needed in marks.items() if needed <= names), None)
    if tool != "TRex":
        layout.roles.pop("missing", None)
    return None if any(name.rank < 0 for name in layout.names) else tool


def _chosen_points(layout: Layout, options: ReadOptions, notes: list[str]) -> dict[str | None, dict[str, int]]:
    """The columns of each individual's body part. A plain x and y are meant before those of a part."""
    points: dict[Point, dict[str, int]] = layout.points
    wanted = None if "part" in layout.roles else options.body_part
    if (None, "wcentroid") in points:  # in TRex they are the head
        points = {(who, part or "head"): axes for (who, part), axes in points.items()}
        wanted = wanted or "wcentroid"
    if layout.tool == "DeepLabCut" and any(who != "single" for who, _ in points):  # that one holds landmarks
        points = {point: axes for point, axes in points.items() if point[0] != "single"}
    parts = list(dict.fromkeys(part for _, part in points))
    if wanted is not None and not any(parts):
        raise InputError("this table has no body parts. Leave out --body-part.")
    part = "" if "" in parts and wanted is None else choose_part([part for part in parts if part], wanted, notes)
    axes = "xyz" if options.min_likelihood is None else ("x", "y", "z", "likelihood")
    chosen = {
        who: {axis: found[axis] for axis in axes if axis in found}
        for (who, own), found in points.items()
        if own == part
    }
    common = set.intersection(*map(set, chosen.values()))
    return {who: {axis: c for axis, c in found.items() if axis in common} for who, found in chosen.items()}


def _holds_numbers(table: Table, layout: Layout, column: int) -> bool:
    cells = (
        table.sample[column]
        if isinstance(table, InMemory)
        else [row[column] for row in table.head[layout.first_row :] if len(row) > column]
    )
    numbers = [is_number(cell) for cell in cells if not is_missing(cell)]
    return 2 * sum(numbers) >= len(numbers)


def _clock(
    label: object, layout: Layout, columns: Columns, options: ReadOptions, notes: list[str]
) -> dict[str, np.ndarray]:
    """The frames, or the times in seconds, or both."""
    found: dict[str, Any] = {
        role: columns[layout.roles[role][0]] for role in ("frame", "date", "time") if role in layout.roles
    }
    date, time = found.pop("date", None), found.pop("time", None)
    if (
        isinstance(time, pd.Categorical)
        and date is not None
        and all(is_number(one) or is_missing(one) for one in time.categories)
    ):
        date, time = (
            None,
            np.array([parse_number(one, options.decimal or ".,"["," in one]) for one in time.categories], float)[
                time.codes
            ],
        )
    if isinstance(time, pd.Categorical) or (date is not None and not found):
        parts = [one for one in (date, time) if one is not None]
        codes, distinct = (
            pd.MultiIndex.from_arrays(parts).factorize()
            if len(parts) > 1
            else (parts[0].codes, [(one,) for one in parts[0].categories])
        )
        texts = [" ".join(one) if all(re.search(r"\d", part) for part in one) else "" for one in distinct]
        try:
            return found | {"time": seconds_of(label, texts, options.time_format, notes)[codes]}
        except InputError as error:
            if not found or options.time_format:
                raise
            notes.append(f"The times were left aside. {error}")
            return found
    if time is None:
        if not found:
            notes.append("There is no column of frames or times, so the rows are taken to be in order of time.")
        return found
    name = layout.names[layout.roles["time"][0]]
    unit = options.time_unit or TIME_UNITS.get((name.unit or "").lower())
    counts = (
        unit is None
        and not (time % 1 > 0).any()
        and (name.text.lower() == "t" or np.array_equal(time, found.get("frame", []), equal_nan=True))
    )
    if unit == "frame" or counts:
        return found or {"frame": time}
    if unit is None:
        size = np.max(abs(time), where=np.isfinite(time), initial=0)  # a count since 1970 shows its unit
        unit = "ns" if size > 1e17 else "us" if size > 1e14 else "ms" if size > 1e11 else "s"
        if (
            name.text.lower() in ("timestamp", "datetime")
            and ((time > 25_569) & (time < 80_000)).sum() == np.isfinite(time).sum()
        ):
            unit = "d"  # a spreadsheet's days, from 1970 on
        if name.unit and not re.search(r"\d|utc", name.unit.lower()):
            raise InputError(f"{label} has times in {name.unit!r}, which is not a known unit. Give --time-unit.")
        if not any(owner == "wcentroid" for _, owner in layout.points):
            notes.append(f"The column {name.text!r} is taken to be in {unit}. If it is not, give --time-unit.")
    return found | {"time": time if unit == "s" else time * SECONDS[unit]}


def _gather(
    layout: Layout,
    points: dict[str | None, dict[str, int]],
    columns: Columns,
    shared: dict[str, np.ndarray],
    format: str,
) -> Tracks:
    first = next(iter(points.values()))
    length = len(columns[first["x"]])
    if None in points:
        values = {axis: columns[c] for axis, c in first.items()} | shared
        names, individual = (
            _names(columns[layout.roles["id"][0]]) if "id" in layout.roles else (["0"], np.zeros(length, int))
        )
        if not values.keys() & {"frame", "time"}:
            values["frame"] = pd.Series(individual).groupby(individual).cumcount().to_numpy(float)
        return Tracks(format, names, individual, values, named="id" in layout.roles)
    shared = shared if shared.keys() & {"frame", "time"} else shared | {"frame": np.arange(length, dtype=float)}
    values = {axis: np.column_stack([columns[axes[axis]] for axes in points.values()]).ravel() for axis in first}
    values |= {key: np.repeat(one, len(points)) for key, one in shared.items()}
    names = in_order(cleaned := [_clean(str(who)) for who in points])
    place = {name: k for k, name in enumerate(names)}
    return Tracks(format, names, np.tile([place[name] for name in cleaned], length), values)


def _names(ids: pd.Categorical) -> tuple[list[str], np.ndarray]:
    """The individuals in order, and each row's index among them, or −1 if it has no id."""
    texts = [_clean(text) for text in ids.categories]
    if all(re.fullmatch(r"-?\d+([.,]0+)?", text) or is_missing(text) for text in texts):
        texts = ["" if is_missing(text) else re.sub(r"[.,]0+$", "", text) for text in texts]
    names = in_order(set(texts) - {"", "ø"})
    place = {name: k for k, name in enumerate(names)}
    return names, np.array([*(place.get(text, -1) for text in texts), -1], np.int32)[ids.codes]


def _clean(name: str) -> str:
    name = unicodedata.normalize("NFC", name).strip(" \t\0\xa0")
    return name[1:] if name.startswith("'") and FORMULA.match(name[1:]) else name


def _drop_rows(label: object, tracks: Tracks, options: ReadOptions) -> None:
    """Those of other body parts and replicas, those that are empty, and those that belong to no track."""
    values = tracks.values
    if "missing" in values:
        lost = values.pop("missing") == 1
        values["x"], values["y"] = (np.where(lost, np.nan, values[axis]) for axis in "xy")
    kept = values.pop("part") if "part" in values else np.ones(len(tracks.individual), bool)
    if "replica" in values:
        replica = values.pop("replica")
        found = [f"{one:g}" for one in np.unique(replica[~np.isnan(replica)])]
        if (len(found) > 1) if options.replica is None else (str(options.replica) not in found):
            raise InputError(f"{label} holds the replicas {listing(found)}. Choose one with --replica.")
        kept = kept if options.replica is None else kept & (replica == options.replica)
    elif options.replica:
        raise InputError(f"{label} has no column of replicas. Leave out --replica.")
    placed, nameless = ~np.isnan(values["x"]), tracks.individual < 0
    if untracked := np.count_nonzero(kept & placed & nameless):
        tracks.notes.append(f"{untracked:,} row(s) belong to no track, and were left out.")
    tracks.keep(kept & ~nameless & (placed | ~np.isnan(values["frame" if "frame" in values else "time"])))
    if len(tracks.individual) < len(kept):  # a row such as "Total" is no individual
        tracks.choose([tracks.names[k] for k in np.flatnonzero(np.bincount(tracks.individual))])


def _join_spellings(tracks: Tracks) -> None:
    """ "Anna", "ANNA" and "Anna." are one individual, unless two of them are seen at once."""
    spellings: dict[str, list[int]] = {}
    for k, name in enumerate(tracks.names):
        spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), []).append(k)
    if len(spellings) == len(tracks.names):
        return
    group = np.zeros(len(tracks.names), int)
    counts = np.bincount(tracks.individual, minlength=len(group))
    for same in spellings.values():
        group[same] = same[counts[same].argmax()]
    moments = pd.DataFrame(
        {"who": group[tracks.individual], "when": tracks.values.get("frame", tracks.values.get("time"))}
    )
    group = np.where(np.isin(group, moments.who[moments.duplicated()]), np.arange(len(group)), group)
    if joined := [f"{tracks.names[k]} as {tracks.names[usual]}" for k, usual in enumerate(group) if k != usual]:
        tracks.notes.append(f"Some ids differ only in spelling, and were read alike: {listing(joined)}.")
        tracks.individual = group[tracks.individual]
        tracks.choose([tracks.names[k] for k in np.unique(group)])
