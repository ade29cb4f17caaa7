"""Ctrl-C, SIGTERM, and when to save."""

from __future__ import annotations

import contextlib
import contextvars
import signal
import sys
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

    def error(self) -> StoppedError:
        return StoppedError(f"stopped by {signal.Signals(self.number).name}.", 128 + self.number)

    def check(self) -> None:
        if self.is_set():
            raise self.error()


class _Interrupt(BaseException):
    """What a signal raises, in whichever line is running. No `except Exception` takes it for that line's failure."""


_STOP: contextvars.ContextVar[Stop] = contextvars.ContextVar("stop")


def check_for_stop() -> None:
    """Raise if a signal has reached the `stop_on_signals` around this call.

    Python drops what is raised in a finaliser or a callback from C, so even work that stops `at_once` must ask.
    """
    _STOP.get(Stop()).check()


@contextlib.contextmanager
def _dropping_quietly() -> Iterator[None]:
    """An interruption that Python drops needs no traceback, since the stop still follows."""
    usual = sys.unraisablehook

    def report(dropped: Any) -> None:
        if dropped.exc_type is not _Interrupt:
            usual(dropped)

    sys.unraisablehook = report
    try:
        yield
    finally:
        sys.unraisablehook = usual


@contextlib.contextmanager
def stop_on_signals(at_once: bool = False) -> Iterator[Stop]:
    """The first signal asks the work to save itself and stop. The second, or the first if `at_once`, interrupts it.

    After an interruption the block ends in a `StoppedError`, whatever the code inside has made of it.
    """
    stop, interrupted = Stop(), False

    def handle(number: int, _: Any) -> None:
        nonlocal interrupted
        interrupted, stop.number = at_once or stop.is_set(), number
        stop.set()
        if interrupted:
            raise _Interrupt

    try:
        with contextlib.ExitStack() as stack:
            stack.callback(_STOP.reset, _STOP.set(stop))
            if threading.current_thread() is threading.main_thread():
                stack.enter_context(_dropping_quietly())
                for number in (signal.SIGINT, signal.SIGTERM):
                    stack.callback(signal.signal, number, signal.getsignal(number))
                    signal.signal(number, handle)
            yield stop
    except BaseException:
        if not interrupted:
            raise
    if interrupted:
        raise stop.error() from None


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
