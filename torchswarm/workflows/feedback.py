"""What a job says while it runs. Its notes go to the logger `torchswarm`, which the commands print."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

LOG = logging.getLogger("torchswarm")


@contextlib.contextmanager
def progress_bar(description: str, total: float) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount, description=None)`. The bar shows only in a terminal."""
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(description, total=total)
        yield lambda amount, description=None: progress.update(task, advance=amount, description=description)
