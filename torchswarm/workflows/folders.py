"""The folder that a job works in: the user's, or else a temporary one."""

from __future__ import annotations

import contextlib
import os
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path

from torchswarm.errors import InputError, StoppedError
from torchswarm.store.results import Results

Out = str | os.PathLike | None


@contextlib.contextmanager
def results_in(out: Out, kind: str, overwrite: bool, resume: bool) -> Iterator[Results]:
    """Without `out`, nothing stays on the disk, and so there is nothing to resume after a stop."""
    if out is not None:
        yield Results(Path(out), kind, overwrite, resume)
        return
    if resume:
        raise InputError("there is nothing to resume without a folder. Give it as `out`.")
    with tempfile.TemporaryDirectory(prefix="torchswarm-") as folder:
        try:
            yield Results(Path(folder), kind)
        except StoppedError as error:
            if error.status == 128 + signal.SIGINT:
                raise KeyboardInterrupt from None
            raise StoppedError(error.cause, error.status, kept=False) from None
