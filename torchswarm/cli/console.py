"""What the commands print. Results go to standard output and progress to standard error."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table

from torchswarm.store.writing import cell_text, error_text


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str | float]], names: int = 1) -> None:
    """So many first columns hold `names`. Numbers get four digits, and NaN a dash."""
    table = Table(box=box.SIMPLE_HEAD)
    for k, header in enumerate(headers):
        table.add_column(header, justify="right" if k >= names else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(cell_text, row))
    Console(markup=False, highlight=False, emoji=False).print(table)


def print_observables(observables: Mapping[str, Mapping[str, float]]) -> None:
    rows = [(name, value["mean"], error_text(value["stderr"])) for name, value in observables.items()]
    print_table(("observable", "mean", "stderr"), rows)


def print_location(folder: Path) -> None:
    print(f"Results are in {folder}. Open {folder / 'report.html'} in a browser, or run:")
    print(f"  tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}")


@contextlib.contextmanager
def progress_bar(description: str, total: float) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount, description=None)`. The bar shows only in a terminal."""
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(description, total=total)
        yield lambda amount, description=None: progress.update(task, advance=amount, description=description)
