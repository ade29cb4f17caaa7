"""Longitude and latitude as metres on a plane."""

import numpy as np

from torchswarm.errors import InputError

EQUATOR, FLATTENING = 6_378_137.0, 1 / 298.257223563
"""WGS 84."""
FARTHEST = 2e6


def to_plane(label: object, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """East and north on the plane that touches the Earth at the points' centre, and a note that says so."""
    if (abs(latitude) > 90).any() or (abs(longitude) > 360).any():
        raise InputError(
            f"{label} has latitudes beyond ±90 or longitudes beyond ±360. "
            "If they are lengths, say --columns x=NAME,y=NAME."
        )
    lon, lat, squeeze = np.radians(longitude), np.radians(latitude), (1 - FLATTENING) ** 2
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    point = EQUATOR * up * (1, 1, squeeze) / np.sqrt(1 - (1 - squeeze) * up[:, 2:] ** 2)
    center, offset = np.nanmean(up, 0), point - np.nanmean(point, 0)
    lon0, lat0 = np.arctan2(center[1], center[0]), np.arctan2(center[2], np.hypot(*center[:2]))
    reach = np.nanmax(np.linalg.norm(offset, axis=1))
    if reach > FARTHEST:
        raise InputError(
            f"{label} reaches {reach / 1000:,.0f} km from its centre, which is too far for a plane. Choose a part with "
            "--frames or --individuals, or say --missing 0 if that stands for no fix."
        )
    east = -np.sin(lon0), np.cos(lon0), 0
    north = -np.sin(lat0) * np.cos(lon0), -np.sin(lat0) * np.sin(lon0), np.cos(lat0)
    note = (
        f"Positions are in metres east and north of longitude {np.degrees(lon0):.5f}, latitude {np.degrees(lat0):.5f}. "
        f"Lengths at the rim are {1 - np.sqrt(1 - (reach / EQUATOR) ** 2):.2%} short."
    )
    return offset @ east, offset @ north, note
