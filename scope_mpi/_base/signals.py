"""The signals that ask a run to pause. A handler only takes note; the ranks act between two jobs.

This imports nothing slow, so that the command can listen from its first moment.
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STARTED = time.monotonic()
_PAUSING = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_ECHO = 2.0  # seconds in which a launcher may deliver the same Ctrl-C again
_heard: list[tuple[int, float]] = []


def heard() -> int:
    """The number of the first such signal, or 0."""
    return _heard[0][0] if _heard else 0


def _note(number: int, frame: Any) -> None:
    if not _heard:
        _heard.append((number, time.monotonic()))
    elif number == signal.SIGINT and time.monotonic() - _heard[0][1] > _ECHO:
        raise KeyboardInterrupt


def listen() -> dict[int, Any]:
    """Returns the handlers that it replaced."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, _note) for number in _PAUSING}


def ignore() -> None:
    """For the exit. Python drops its handlers then, and a late signal would kill the rank."""
    if threading.current_thread() is threading.main_thread():
        for number in _PAUSING:
            signal.signal(number, signal.SIG_IGN)


@contextmanager
def listening() -> Iterator[None]:
    """For a caller's own program, which gets its handlers back."""
    replaced = listen()
    try:
        yield
    finally:
        for number, handler in replaced.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _heard.clear()
