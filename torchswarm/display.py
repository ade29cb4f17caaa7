"""How numbers and tables are shown to a reader: in a terminal, a report or a notebook."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Table(NamedTuple):
    """So many first columns hold `names`, and the others numbers."""

    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]
    names: int = 1


def cell_text(value: str | float) -> str:
    """For a table that is read by eye: four digits, and a dash for NaN."""
    return value if isinstance(value, str) else "–" if math.isnan(value) else f"{value:.4g}"


def error_text(error: float) -> str:
    return "–" if math.isnan(error) else f"{float(f'{error:.2g}'):g}"


def in_words(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def observables_table(observables: Mapping[str, Mapping[str, float]]) -> Table:
    """From the `observables` of a summary."""
    rows = [(name, one["mean"], error_text(one["stderr"])) for name, one in observables.items()]
    return Table(("observable", "mean", "stderr"), rows)


def notebook_view(headline: str, *parts: str | Table) -> str:
    """The HTML that a notebook shows for a result. Every text is escaped."""
    blocks = [f"<p><strong>{html.escape(headline)}</strong></p>"]
    for part in parts:
        if isinstance(part, Table):
            rows = [_row("th", part.headers, part.names), *(_row("td", row, part.names) for row in part.rows)]
            blocks.append(f"<table>{''.join(rows)}</table>")
        else:
            blocks.append(f"<p>{html.escape(part)}</p>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'  # or $…$ in a name would be typeset


def _row(tag: str, values: Sequence[Any], names: int) -> str:
    cells = []
    for k, value in enumerate(values):
        side = "left" if k < names else "right"
        cells.append(f'<{tag} style="text-align: {side}">{html.escape(cell_text(value))}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"
