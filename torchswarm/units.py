"""The units of a recording, for labels. A quantity's unit is a text such as "{length}/{time}"."""

from __future__ import annotations

from typing import NamedTuple

LENGTH, TIME, SPEED, RATE, ANGLE = "{length}", "{time}", "{length}/{time}", "1/{time}", "°"


class Units(NamedTuple):
    length: str
    time: str

    def of(self, unit: str) -> str:
        return unit.replace(TIME, self.time).replace(LENGTH, self.length)

    def label(self, name: str, unit: str) -> str:
        return f"{name} ({self.of(unit)})" if unit else name


UNNAMED = Units("length", "time")
"""Stand-ins for the units that a recording does not name."""
