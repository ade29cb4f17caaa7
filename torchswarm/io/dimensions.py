"""Is a recording flat or 3D, and which of its positions are missing?"""

from __future__ import annotations

import numpy as np

from torchswarm.errors import InputError, listing
from torchswarm.io.options import ReadOptions
from torchswarm.io.tracks import Tracks

SENTINELS = (-999.0, -9999.0, -99999.0)
FARTHEST = 1e100
METRES = {
    1e-9: "nm",
    1e-6: "um μm µm micron microns",
    1e-3: "mm millimeters millimetres",
    1e-2: "cm centimeters centimetres",
    0.0254: "in inch inches",
    0.3048: "ft feet foot",
    1.0: "m meter meters metre metres",
    1e3: "km",
}
"""The names of each unit of length, under its size."""


def convert_heights(label: object, tracks: Tracks, unit: str | None) -> None:
    """Bring z from its own `unit` to that of x and y."""
    to = "m" if tracks.geographic else tracks.length_unit
    if not (unit and to) or unit == to or is_flat(*(tracks.values[axis] for axis in "xyz")):
        return
    sizes = {name: size for size, names in METRES.items() for name in names.split()}
    if not {unit.lower(), to.lower()} <= sizes.keys():
        raise InputError(f"{label} has coordinates in different units: {listing([to, unit])}. Convert them to one.")
    tracks.values["z"] = tracks.values["z"] * (sizes[unit.lower()] / sizes[to.lower()])


def is_flat(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> bool:
    """Whether z is constant, or is never known."""
    known = np.isfinite(x + y + z)
    return not known.any() or np.ptp(z[known]) <= 1e-6 * max(np.ptp(x[known]), np.ptp(y[known]))


def mark_missing(label: object, tracks: Tracks, options: ReadOptions) -> None:
    """Choose the axes, and make x and y both NaN where a position is missing."""
    values, notes = tracks.values, tracks.notes
    if options.project is not None:
        if "z" in options.project and ("z" not in values or tracks.space is not None or "heading" in values):
            raise InputError(f"{label} has no z, or has a box or headings in the xy plane. Use --project xy, or none.")
        if "z" in options.project and tracks.geographic:
            raise InputError(f"{label} has longitudes and latitudes, which have no side view. Leave out --project.")
        values["x"], values["y"] = (values[axis] for axis in options.project)
        values.pop("z", None)
    x, y = values["x"], values["y"]
    has_x, has_y = _is_number(x), _is_number(y)
    known = has_x & has_y
    if half := np.count_nonzero(has_x != has_y):
        notes.append(f"{half:,} position(s) have only one coordinate, and count as missing.")
    same = np.flatnonzero(x == y)
    if len(marked := same[np.isin(x[same], (*SENTINELS, *options.missing))]):
        known[marked] = False
        notes.append(f"{len(marked):,} position(s) such as ({x[marked[0]]:g}, {x[marked[0]]:g}) count as missing.")
    if options.min_likelihood is not None:
        if "likelihood" not in values:
            raise InputError(f"{label} has no likelihoods or scores. Leave out --min-likelihood.")
        known &= ~(values["likelihood"] < options.min_likelihood)
    if not (known | (np.isnan(x) & np.isnan(y))).all():
        values["x"], values["y"] = np.where(known, x, np.nan), np.where(known, y, np.nan)


def settle_dimensions(tracks: Tracks) -> str:
    """The axes of the recording, "xy" or "xyz". In 3D, a position without its z is missing."""
    values = tracks.values
    if "z" not in values:
        return "xy"
    x, y = values["x"], values["y"]
    z = np.where(_is_number(values["z"]) & ~np.isin(values["z"], SENTINELS), values["z"], np.nan)
    if is_flat(x, y, z) and (tracks.space is None or tracks.space.dimensions == 2):
        del values["z"]
        return "xy"
    known = ~np.isnan(x + z)
    if lost := np.count_nonzero(~np.isnan(x) & ~known):
        tracks.notes.append(f"{lost:,} position(s) have no z, and count as missing. To keep them, give --project xy.")
    own = np.full(len(tracks.names), np.nan)
    own[tracks.individual[known]] = z[known]
    if (z[known] == own[tracks.individual[known]]).all() and len(z) > len(own):
        tracks.notes.append("No individual ever changes its z. If z is no position, but a size, give --project xy.")
    values |= {axis: np.where(known, one, np.nan) for axis, one in zip("xyz", (x, y, z), strict=True)}
    return "xyz"


def _is_number(values: np.ndarray) -> np.ndarray:
    return (values < FARTHEST) & (values > -FARTHEST)
