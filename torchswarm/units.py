"""The units of a recording, for labels. A quantity's unit is a text such as "{length}/{time}"."""

from __future__ import annotations

from typing import NamedTuple

LENGTH, TIME, SPEED, RATE, ANGLE = "{length}", "{time}", "{length}/{time}", "1/{time}", "°"


class Units(NamedTuple):
    """A recording that does not name its units has these stand-ins."""

    length: str = "length"
    time: str = "time"

    def of(self, unit: str) -> str:
        return unit.replace(TIME, self.time).replace(LENGTH, self.length)

    def label(self, name: str, unit: str) -> str:
        return f"{name} ({self.of(unit)})" if unit else name
