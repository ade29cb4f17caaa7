"""From a table and its layout to `Tracks`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchswarm.errors import InputError, listing
from torchswarm.io.dimensions import convert_heights
from torchswarm.io.options import ReadOptions
from torchswarm.io.tables import leftovers
from torchswarm.io.tables.clocks import clock_of, stated_rate
from torchswarm.io.tables.dialects import LENGTH_UNIT
from torchswarm.io.tables.ids import clean_name, individuals_of, join_spellings, within_arenas
from torchswarm.io.tables.layout import BOX, Layout, Point
from torchswarm.io.tables.names import BY_USER, FLAGS
from torchswarm.io.tables.numbers import is_missing, is_number
from torchswarm.io.tables.sources import Columns, InMemory, Table, Wanted
from torchswarm.io.tracks import Tracks, choose_part, in_order

Points = dict[str | None, dict[str, int]]
"""The column of each axis, for each individual. The one key is None if the rows name the individuals."""
TRUTHS = dict.fromkeys(("1", "1.0", "1.000", "true", "t", "yes", "y"), True)
TRUTHS |= dict.fromkeys(("0", "0.0", "0.000", "false", "f", "no", "n"), False)


def tracks_from(label: object, table: Table, layout: Layout, options: ReadOptions, format: str) -> Tracks:
    notes: list[str] = []
    roles, names, dialect = layout.roles, layout.names, layout.dialect
    points = _chosen_points(layout, options, notes)
    if not {*roles, *options.columns} & {"frame", "time", "date"} and not names[0].text and "id" not in roles:
        roles["frame"] = [0]  # pandas's index
    lacking = leftovers.lacking_roles(layout, options)
    unused = leftovers.unused_columns(layout) if lacking else []
    wanted = _wanted(table, layout, points, options)
    columns = table.load(layout, wanted._replace(texts=wanted.texts + unused), notes)
    _refuse_rivals(label, layout, columns)

    shared = clock_of(label, layout, columns, options, notes)
    shared |= {role: columns[roles[role][0]] for role in ("heading", "replica") if role in roles}
    if (lost := _marked_as_lost(layout, columns, columns[wanted.places[0]], notes)) is not None:
        shared["missing"] = lost
    if "part" in roles:
        parts = columns[roles["part"][0]]
        shared["part"] = np.asarray(
            parts == choose_part([part for part in pd.unique(parts) if part], options.body_part, notes)
        )
    by_user = any(name.rank == BY_USER for name in names)
    tool = "" if by_user else dialect.name
    tracks = _gather(layout, points, columns, shared, tool or f"{'wide' if len(points) > 1 else 'long'} {format}")
    if "id" in lacking:
        leftovers.refuse_an_unused_id(
            label, layout, {c: columns[c] for c in unused}, tracks.values["x"], tracks.values["y"]
        )
    if "clock" in lacking:
        rows = tracks.individual[:: len(points)]
        clock = leftovers.unused_clock(label, layout, {c: columns[c] for c in unused}, rows)
        tracks.needs_fps = clock and leftovers.ask_for_the_clock(label, clock)

    preamble = "\n".join(" ".join(row)[:10_000] for row in table.head[: layout.first_row])
    tracks.fps = None if "time" in shared else stated_rate(preamble, dialect, notes)
    tracks.notes, tracks.geographic = notes, names[wanted.places[0]].axis in ("lon", "lat")
    tracks.length_unit = None if tracks.geographic else _length_unit(label, layout, wanted.places, preamble)
    if "z" in tracks.values and options.project != "xy":
        convert_heights(label, tracks, names[next(iter(points.values()))["z"]].unit)
    tracks.columns, tracks.divides = _columns_taken(layout, points), dialect.divides
    tracks.guessed = {"position"} if not options.columns.keys() & {"x", "lon"} else set()
    tracks.guessed |= {"id"} if "id" not in options.columns and None in points else set()
    _drop_rows(label, tracks, options)
    join_spellings(tracks)
    return tracks


def _wanted(table: Table, layout: Layout, points: Points, options: ReadOptions) -> Wanted:
    roles = layout.roles
    times = roles.get("time", [])
    written = [c for c in times if options.time_format or "date" in roles or not _holds_numbers(table, layout, c)]
    places = [c for axes in points.values() for axis, c in axes.items() if axis != "likelihood"]
    numbers = [
        c for role in ("frame", "time", "heading", "replica", *BOX) for c in roles.get(role, []) if c not in written
    ]
    numbers += [axes["likelihood"] for axes in points.values() if "likelihood" in axes]
    texts = [c for role in ("id", "arena", "date", "part", *FLAGS) for c in roles.get(role, [])]
    return Wanted(places, numbers, written + texts)


def _refuse_rivals(label: object, layout: Layout, columns: Columns) -> None:
    """Two columns may have the same claim to a role only if they hold the same."""
    for role, (first, *others) in layout.roles.items():
        for other in others if role not in FLAGS else ():
            if not pd.Series(columns[first]).astype(object).equals(pd.Series(columns[other]).astype(object)):
                both = listing([layout.names[first].text, layout.names[other].text])
                raise InputError(
                    f"{label} has two columns that could be the {role}: {both}. "
                    f"Choose by name or number, as in --columns {role}={first + 1}."
                )


def _marked_as_lost(layout: Layout, columns: Columns, x: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """The rows that the tracker itself rejects. A column that holds more than yes and no is no such mark."""
    lost, marks = None, [(role, c) for role in FLAGS for c in layout.roles.get(role, [])]
    for role, c in marks:
        cells = [cell.strip().lower().replace(",", ".") for cell in columns[c].categories]
        if not all(cell in TRUTHS or is_missing(cell) for cell in cells):
            continue
        rejects = np.array([TRUTHS.get(cell) == (role == "invalid") for cell in cells], bool)[columns[c].codes]
        lost = rejects if lost is None else lost | rejects
        if count := np.count_nonzero(rejects & np.isfinite(x)):
            name = layout.names[c].text
            notes.append(f"{count:,} row(s) are marked in the column {name!r}, and count as missing.")
    return lost


def _length_unit(label: object, layout: Layout, places: list[int], preamble: str) -> str | None:
    units = {unit for c in places if (unit := layout.names[c].unit) and layout.names[c].axis != "z"}
    if len(units) > 1:
        raise InputError(f"{label} has coordinates in different units: {listing(sorted(units))}. Convert them to one.")
    stated = LENGTH_UNIT.search(preamble)
    return units.pop() if units else stated[1].lower() if stated else layout.dialect.length_unit


def _columns_taken(layout: Layout, points: Points) -> dict[str, str]:
    taken = {role: columns[:1] for role, columns in layout.roles.items() if role not in FLAGS}
    taken |= {axis: [axes[axis] for axes in points.values()] for axis in next(iter(points.values()))}
    order = sorted(taken, key=lambda role: taken[role][0])
    return {role: listing([layout.names[c].text or "the index" for c in taken[role]], 3) for role in order}


def _chosen_points(layout: Layout, options: ReadOptions, notes: list[str]) -> Points:
    """The columns of each individual's body part. A plain x and y are meant before those of a part."""
    points: dict[Point, dict[str, int]] = layout.points
    wanted = None if "part" in layout.roles else options.body_part
    dialect = layout.dialect
    if (None, dialect.body_part) in points:
        points = {(who, part or dialect.plain_part): axes for (who, part), axes in points.items()}
        wanted = wanted or dialect.body_part
    if dialect.landmarks and any(who != dialect.landmarks for who, _ in points):
        points = {point: axes for point, axes in points.items() if point[0] != dialect.landmarks}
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


def _gather(
    layout: Layout,
    points: Points,
    columns: Columns,
    shared: dict[str, np.ndarray],
    format: str,
) -> Tracks:
    first = next(iter(points.values()))
    length = len(columns[first["x"]])
    if None in points:
        values = {axis: columns[c] for axis, c in first.items()} | shared
        for axis, size, corner in (("x", "width", "right"), ("y", "height", "bottom")):  # the centre of a box
            if size in layout.roles:
                values[axis] = values[axis] + columns[layout.roles[size][0]] / 2
            elif corner in layout.roles:
                values[axis] = (values[axis] + columns[layout.roles[corner][0]]) / 2
        names, individual = _individuals(layout, columns)
        named = bool(names)
        if not named:
            names, individual = ["0"], np.zeros(length, int)
        if not values.keys() & {"frame", "time"}:
            values["frame"] = pd.Series(individual).groupby(individual).cumcount().to_numpy(float)
        return Tracks(format, names, individual, values, named=named)
    shared = shared if shared.keys() & {"frame", "time"} else shared | {"frame": np.arange(length, dtype=float)}
    values = {axis: np.column_stack([columns[axes[axis]] for axes in points.values()]).ravel() for axis in first}
    values |= {key: np.repeat(one, len(points)) for key, one in shared.items()}
    names = in_order(cleaned := [clean_name(str(who)) for who in points])
    place = {name: k for k, name in enumerate(names)}
    return Tracks(format, names, np.tile([place[name] for name in cleaned], length), values)


def _individuals(layout: Layout, columns: Columns) -> tuple[list[str], np.ndarray]:
    """There are no names if the table has no column of ids, or if that is empty in every row."""
    if "id" not in layout.roles:
        return [], np.zeros(0, int)
    ids = columns[layout.roles["id"][0]]
    if "arena" in layout.roles:
        ids = within_arenas(ids, columns[layout.roles["arena"][0]])
    return individuals_of(ids)


def _drop_rows(label: object, tracks: Tracks, options: ReadOptions) -> None:
    """Those of other body parts and replicas, those that are empty, and those that belong to no track."""
    values = tracks.values
    if "missing" in values:
        lost = values.pop("missing")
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
