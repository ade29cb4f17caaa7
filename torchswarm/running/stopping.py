"""Ctrl-C, SIGTERM, and when to save."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from torchswarm.errors import StoppedError

LEAST_SECONDS, OVERHEAD = 2.0, 0.02
"""Checkpoints are at least so far apart, and take at most this share of the time."""


class Stop(threading.Event):
    """Set once work should end."""

    number: int = signal.SIGINT

    def check(self) -> None:
        if self.is_set():
            raise StoppedError(f"stopped by {signal.Signals(self.number).name}.", 128 + self.number)


@contextlib.contextmanager
def stop_on_signals(at_once: bool = False) -> Iterator[Stop]:
    """The first signal asks the work to save itself and stop. The second, or the first if `at_once`, raises."""
    stop = Stop()

    def handle(number: int, _: Any) -> None:
        again, stop.number = stop.is_set(), number
        stop.set()
        if again or at_once:
            stop.check()

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Pace:
    """Says when the next checkpoint is `due`, from the time that the last one took."""

    def __init__(self) -> None:
        self.next = time.monotonic() + LEAST_SECONDS

    def due(self) -> bool:
        return time.monotonic() >= self.next

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self.next = time.monotonic() + max(LEAST_SECONDS, (time.monotonic() - began) / OVERHEAD)
