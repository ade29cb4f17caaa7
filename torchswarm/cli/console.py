"""What the commands print. Results go to standard output and progress to standard error."""

from __future__ import annotations

import contextlib
import logging
import shlex
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from torchswarm.display import cell_text
from torchswarm.errors import printable
from torchswarm.io.reading import ReadingNote
from torchswarm.workflows.feedback import LOG, PROGRESS
from torchswarm.workflows.feedback import progress_bar as progress_bar


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name != PROGRESS.name:
            print(printable(record.getMessage()), flush=True)


@contextlib.contextmanager
def printing_notes() -> Iterator[None]:
    """Print what a job logs. That includes the notes on a recording, so they are not also given as warnings."""
    printer, level = _Printer(), LOG.level
    LOG.addHandler(printer)
    LOG.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="ignore", category=ReadingNote):
            yield
    finally:
        LOG.removeHandler(printer)
        LOG.setLevel(level)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str | float]], names: int = 1) -> None:
    """So many first columns hold `names`. Numbers get four digits, and NaN a dash."""
    table = Table(box=box.SIMPLE_HEAD)
    for k, header in enumerate(headers):
        table.add_column(header, justify="right" if k >= names else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(cell_text, row))
    Console(markup=False, highlight=False, emoji=False).print(table)


def print_location(folder: Path) -> None:
    print(f"Results are in {folder}. Open {folder / 'report.html'} in a browser, or run:")
    print(f"  tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}")
