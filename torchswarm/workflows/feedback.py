"""What a job says while it runs. Its notes go to the logger `torchswarm`, which the commands print."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

LOG = logging.getLogger("torchswarm")
PROGRESS = logging.getLogger("torchswarm.progress")
FIRST_LINE, LONGEST_SILENCE = 1.0, 30.0
"""Without a terminal, the seconds before the first line of progress. The pauses then double up to the second."""


@contextlib.contextmanager
def progress_bar(description: str, total: float, logged: bool = False) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount, description=None)`. A terminal shows a bar. Elsewhere, a `logged` one gives lines."""
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task, began, due = progress.add_task(description, total=total), time.monotonic(), FIRST_LINE

        def advance(amount: float, description: str | None = None) -> None:
            nonlocal due
            progress.update(task, advance=amount, description=description)
            if logged and not console.is_terminal and (seconds := time.monotonic() - began) >= due:
                due, now = seconds + min(seconds, LONGEST_SILENCE), progress.tasks[0]
                PROGRESS.info(f"{now.description}: {now.percentage:.0f}% after {seconds:.0f} s")

        yield advance
