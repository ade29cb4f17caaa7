"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = """na nan -nan n/a n.a. nd n.d. null none nil missing <na> nat - -- --- – — ? . ø ∞ -∞
    #n/a #nv #div/0! #value! #num! #ref! #null! #name? 1.#qnan -1.#ind 1.#inf -1.#inf"""
MISSING = frozenset({"", *_MISSING.split()})
SPELLINGS = sorted({spell(word) for word in MISSING for spell in (str, str.upper, str.title)} | {"NaN", "NaT"})

_SIGNED = re.compile(r"\((?P<a>.+)\)|(?P<b>.+)-|(?P<sign>[-+]?)(?P<c>.+)")
_BODY = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}](\d*))?(?:[ed]([-+]?\d+))?")
    for mark, other in (".,", ",.")
}
_GROUPED = re.compile(r"\W?[1-9]\d{0,2}[.,]\d{3}\W?")
"""A cell that is a number with either decimal mark."""


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    return any((value := parse_number(cell, mark)) is not None and not math.isnan(value) for mark in ".,")


def parse_number(cell: str, mark: str) -> float | None:
    """NaN for a spelling of "missing", and None for what is no number with this decimal mark."""
    if "_" not in cell and (mark == "." or "." not in cell):
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    text = unicodedata.normalize("NFKC", cell[:100]).strip(" \t\n\0\x1a'").lower()
    if text in MISSING:
        return math.nan
    signed = _SIGNED.fullmatch(text.replace("−", "-").replace("–", "-"))
    body = signed and _BODY[mark].fullmatch(signed["a"] or signed["b"] or signed["c"])
    if not (signed and body and (body[1] or body[2])):
        return None
    sign = signed["sign"] if signed["c"] else "-"
    return float(f"{sign}0{re.sub(r'[^0-9]', '', body[1])}.{body[2] or 0}e{body[3] or 0}")


def decimal_mark(places: Iterable[str], others: Iterable[str], delimiter: str | None) -> str | None:
    """The mark that the cells of coordinates and of other numbers show, or None if 1,234 could be read both ways.

    Three decimals in every cell are taken for decimals. Beside whole coordinates they could be thousands.
    """
    votes, either, whole = {".": 0, ",": 0}, set(), False
    for cells in (places, others):
        for cell in map(str.strip, cells):
            last = max(cell.rfind("."), cell.rfind(","))
            if last < 0:
                whole |= cells is places and cell.lstrip("-").isdecimal()
            elif _GROUPED.fullmatch(cell):
                either.add(cell[last])
            elif not is_missing(cell):
                votes[cell[last] if cell.count(cell[last]) == 1 else ",."[cell[last] == ","]] += 1
                if max(votes.values()) > 1000:
                    break
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if "," in either:
        return None if whole or delimiter == "," or "." in either else ","
    return None if either and whole and delimiter == ";" else "."
