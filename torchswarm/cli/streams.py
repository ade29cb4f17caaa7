"""Printing must never end a command: not a closed pipe, and not a letter that the terminal lacks."""

from __future__ import annotations

import contextlib
import errno
import logging
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TextIO


class _Lenient:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # or a library would write past us
            raise AttributeError(name)
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # by this, click tells a stream of text from one of bytes
            raise TypeError("write() takes text")
        encoding = self._stream.encoding or "utf-8"
        self._unless_closed(lambda: self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding)))
        return len(text)

    def flush(self) -> None:
        self._unless_closed(self._stream.flush)

    def _unless_closed(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL, errno.EIO):  # a pipe, that on Windows, and a terminal
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())  # so that the flush at exit succeeds


@contextlib.contextmanager
def lenient_streams() -> Iterator[None]:
    out, error = _Lenient(sys.stdout), _Lenient(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(error):
        try:
            yield
        finally:
            out.flush()


@contextlib.contextmanager
def progress_lines() -> Iterator[None]:
    """Send what `workflows.feedback` logs of a job's progress to standard error."""
    logger, handler = logging.getLogger("torchswarm.progress"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
