"""Threads that do the parts of one job together. The caller's own thread does part 0."""

import contextvars
import functools
import math
import queue
import threading
from collections.abc import Callable
from time import monotonic
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

GRACE = 1.0  # seconds that other Workers get to find an earlier error in the input
_LOOK = 0.02  # seconds between two looks at the threads that are still at work


class _Abandoned(BaseException):
    """Unwinds a part of a job that has failed elsewhere."""


class Pool:
    """Its threads are daemons, so that one that is stuck in a read can't keep a process alive."""

    def __init__(self, size: int, tick: Callable[[], None] = lambda: None) -> None:
        """`tick` is only ever called on the caller's thread. What it raises ends the job."""
        self.size, self._tick = size, tick
        self._done: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._jobs: list[queue.SimpleQueue[Any]] = [queue.SimpleQueue() for _ in range(size - 1)]
        self._errors: dict[int, BaseException] = {}
        self._stop_at, self._has_moved = math.inf, False
        for jobs in self._jobs:
            threading.Thread(target=self._serve, args=(jobs,), daemon=True).start()

    def close(self) -> None:
        self._stop_at = 0.0
        for jobs in self._jobs:
            jobs.put(None)

    def _serve(self, jobs: "queue.SimpleQueue[Any]") -> None:
        while job := jobs.get():
            job()
            del job  # it holds the request's arrays
            self._done.put(None)

    def tick(self, part: int) -> None:
        """For a part to call between its pieces."""
        if part:
            self._has_moved = True
        else:
            self._tick()
        if self._stop_at < math.inf and monotonic() >= self._stop_at:
            raise _Abandoned

    def _fail(self, part: int, error: BaseException) -> None:
        """No error can come before part 0's, so the others then get no grace."""
        if not isinstance(error, _Abandoned):
            self._errors[part] = error
            self._stop_at = min(self._stop_at, monotonic() + GRACE * (part > 0))

    def run(self, job: Callable[[int], T]) -> list[T]:
        """Each part's result. Of several errors, it raises that of the lowest part."""
        if self.size == 1:
            return [job(0)]
        results: list[Any] = [None] * self.size
        self._errors, self._stop_at, floats = {}, math.inf, np.geterr()

        def attempt(part: int) -> None:
            try:
                with np.errstate(**floats):
                    results[part] = job(part)
            except BaseException as error:
                self._fail(part, error)

        for part, jobs in enumerate(self._jobs, start=1):
            jobs.put(functools.partial(contextvars.copy_context().run, attempt, part))
        attempt(0)
        self._wait()
        if self._errors:
            raise self._errors.pop(min(self._errors))
        return results

    def _wait(self) -> None:
        """It ticks only for threads that do, so that one that has stalled is noticed."""
        waiting = self.size - 1
        while waiting:
            try:
                self._done.get(timeout=_LOOK)
                waiting -= 1
            except queue.Empty:
                has_moved, self._has_moved = self._has_moved, False
                try:
                    if has_moved and 0 not in self._errors:
                        self._tick()
                except BaseException as error:
                    self._fail(0, error)
