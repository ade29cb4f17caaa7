"""Dates and clock times as seconds."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd
from dateutil import parser

from torchswarm.errors import InputError

CLOCK = re.compile(
    r"(?P<date>.*?)[ T,]*(?<![\d:.])(?P<a>\d+):(?P<b>[0-5]?\d)(?::(?P<c>[0-5]?\d|60))?(?P<fraction>[.,]\d+)?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
DAY_AND_MONTH = re.compile(r"(\d\d?)[./-] ?(\d\d?)[./-] ?(\d{4}|\d\d)")
DAY = 86400


def seconds_of(label: object, texts: list[str], time_format: str | None, notes: list[str]) -> np.ndarray:
    """Since 1970 for dates, and since midnight for clock times. An empty text gives NaN."""
    seconds, filled = np.full(len(texts), np.nan), [k for k, text in enumerate(texts) if text]
    texts = [" ".join(texts[k][:100].split()) for k in filled]
    try:
        if time_format is None and not all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts):
            raise ValueError
        moments = pd.to_datetime(texts, format=time_format or "ISO8601", utc=True)
        seconds[filled] = (moments - pd.Timestamp(0, tz="UTC")).total_seconds()
    except (ValueError, OverflowError, re.error) as error:
        if time_format is not None:
            raise InputError(
                f"{label}: --time-format does not fit. {str(error).splitlines()[0][:200].split('. You')[0]}"
            ) from None
        seconds[filled] = _by_parts(label, texts, notes)
    return seconds


def _by_parts(label: object, texts: list[str], notes: list[str]) -> np.ndarray:
    dates, clock = map(list, zip(*(_split(label, text) for text in texts), strict=True))
    seconds = np.array(clock, float)
    if not any(dates):
        ordered = np.unique(seconds)
        if len(ordered) > 1 and ordered[-1] < DAY and np.diff(ordered).max() > DAY / 2:
            seconds[seconds <= ordered[np.diff(ordered).argmax()]] += DAY
            notes.append("The clock times are taken to run past midnight.")
        return seconds
    readings = []
    for day_first in (True, False):
        days = {date: _day(str(date), day_first) for date in set(dates)}
        if None not in days.values():
            readings.append(np.array([days[date] for date in dates], float) * DAY + seconds)
    if not readings:
        wrong = next((date for date, day in days.items() if day is None), "")
        raise InputError(
            f"{label}: {wrong!r} is no date or time that is understood. Correct it, or give --time-format."
        )
    if np.ptp(readings[0] - readings[-1]) > 1e-3:
        raise InputError(
            f"{label}: in dates such as {texts[0]!r}, either the day or the month could come first. "
            "Say which with --time-format, as in '%d/%m/%Y %H:%M:%S'."
        )
    return readings[0]


def _split(label: object, text: str) -> tuple[str, float]:
    """The date, and the seconds into it."""
    if not (match := CLOCK.fullmatch(text)):
        return text, 0.0
    a, b, fraction = int(match["a"]), int(match["b"]), float((match["fraction"] or "0").replace(",", "."))
    if match["c"] is None and not (match["date"] or match["half"] or match["fraction"]):
        raise InputError(f"{label}: {text!r} could be hours or minutes. Give --time-format '%H:%M' or '%M:%S'.")
    hour, minute, second = (0, a, b) if match["c"] is None and match["fraction"] else (a, b, int(match["c"] or 0))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    zone = int(f"{match['sign'] or '+'}1") * (60 * int(match["hours"] or 0) + int(match["minutes"] or 0))
    return match["date"], 3600 * hour + 60 * (minute - zone) + second + fraction


def _day(text: str, day_first: bool) -> float | None:
    """Days since 1970."""
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):  # as a spreadsheet counts them
        return float(text.replace(",", ".")) - 25_569
    try:
        if match := DAY_AND_MONTH.fullmatch(text):
            first, second, year = map(int, match.groups())
            day, month = (first, second) if day_first or "." in text else (second, first)
            date = datetime.date(year + 2000 * (year < 100), month, day)
        else:  # a date is whole if no default shows through
            date, again = (parser.parse(text, default=datetime.datetime(2000 + k, 1 + k, 1 + k)).date() for k in (0, 4))
            if date != again:
                return None
    except (ValueError, OverflowError):
        return None
    return (date - datetime.date(1970, 1, 1)).days
