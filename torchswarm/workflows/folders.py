"""The folder that a job works in: the user's, or else a temporary one."""

from __future__ import annotations

import contextlib
import os
import signal
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from torchswarm.config import Config
from torchswarm.config.syntax import parse_yaml
from torchswarm.errors import InputError, StoppedError
from torchswarm.io.text import read_text
from torchswarm.store.ledger import CONFIG, Ledger
from torchswarm.store.results import Results

Out = str | os.PathLike | None


@contextlib.contextmanager
def results_in(out: Out, kind: str, overwrite: bool, resume: bool, inputs: Sequence[Path] = ()) -> Iterator[Results]:
    """Without `out`, nothing stays on the disk, and so there is nothing to resume after a stop."""
    if out is not None:
        yield Results(Path(out), kind, overwrite, resume, inputs)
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


def holding(
    results: Results, config: Config, resuming: bool, names: Iterable[str] = ()
) -> AbstractContextManager[Ledger]:
    """`Results.hold` for a config. A config.yaml that already says the same stays as it is, with its comments."""
    text, path = config.to_yaml(stored=True), results.folder / CONFIG
    with contextlib.suppress(InputError):
        if parse_yaml(there := read_text(path), CONFIG) == parse_yaml(text, CONFIG):
            text = there
    return results.hold({CONFIG: text} | config.model_files(), config.seed, resuming, config.model_code(), names)
