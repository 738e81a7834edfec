"""BLAS's threads. It keeps to one, so as not to vie with the Workers, unless those must wait."""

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
def on_threads(count: int) -> Iterator[None]:
    """The setting is the process's, so the last of several runs at once restores it.

    A run has one thread, and may ask for more within that. It gets them if no other is under way.
    """
    with _lock:
        count = count if len(_limits) <= 1 else 1
        _limits.append(_controller(len(sys.modules)).limit(limits=count, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
