"""Keeping BLAS to one thread in a caller's process, where it would vie with the Workers."""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []  # one for each run that is under way; the first knows the caller's setting


@functools.lru_cache(1)
def _controller(modules: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import can bring another."""
    return ThreadpoolController()


@contextmanager
def on_one_thread() -> Iterator[None]:
    """The setting is the process's, so the last of several runs at once restores it."""
    with _lock:
        _limits.append(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
