"""How far a run has come and how long it has left, for a person who is waiting for it."""

import math
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import IO

_QUIET_FOR = 2.0  # seconds: a shorter run shows nothing
_EVERY = {True: 0.5, False: 20.0}  # seconds, by whether one line is written over and over
_CELLS = 20
_UNPROVED_RATE = 0.8  # with no gap, the share of its work that a solve is taken to keep each round


def screen() -> IO[str] | None:
    """Where a line can be written over: a notebook's cell, or a terminal."""
    if "ipykernel" in sys.modules:
        return sys.stdout
    return sys.stderr if sys.stderr and sys.stderr.isatty() else None


def _spoken(seconds: float) -> str:
    if seconds < 100:
        return f"{max(round(seconds), 1)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Countdown:
    """It counts solves. Within one, the gap falls by about the same factor in each round."""

    def __init__(self, stream: IO[str] | None, say: Callable[[str], None] | None) -> None:
        """With no `stream`, it has a whole line said now and then, if there is a way to."""
        self._stream, self._say, self._lock = stream, say, threading.Lock()
        self._began = self._planned_at = perf_counter()
        self._due = self._began + (_QUIET_FOR if stream else _EVERY[False])
        self._title, self._shown = "reading the rows", 0
        self._expected = self._ended = self._share = self._first_gap = 0.0

    def expect(self, title: str, solves: float = 0) -> None:
        """With no `solves`, there is no telling how long this part will take."""
        self._title, self._expected, self._planned_at = title, solves, perf_counter()
        self._ended = self._share = self._first_gap = 0.0

    def note_round(self, rounds: int, gap: float | None, goal: float, solves: int = 1) -> None:
        """Of so many solves that go together."""
        share = 1 - _UNPROVED_RATE**rounds
        self._first_gap = max(self._first_gap, gap or 0)
        if gap and self._first_gap > goal > 0:
            share = min(math.log(self._first_gap / gap) / math.log(self._first_gap / goal), 1)
        self._share = max(self._share, share * solves)
        self.tick()

    def note_end(self, solves: int = 1) -> None:
        self._ended, self._share, self._first_gap = self._ended + solves, 0.0, 0.0

    def _line(self, now: float) -> str:
        line, done = f"{self._title}: {_spoken(now - self._began)}", self._ended + self._share
        if not (self._expected and done):
            return line
        share = min(done / max(self._expected, self._ended + 1), 0.99)
        left = _spoken((now - self._planned_at) * (1 / share - 1))
        bar = f" [{'#' * int(share * _CELLS):{_CELLS}}]" if self._stream else ","
        return f"{line}{bar} {share:.0%}, about {left} left"

    def tick(self) -> None:
        """Any thread may call this, as often as it likes."""
        if (now := perf_counter()) < self._due:
            return
        self._due = now + _EVERY[bool(self._stream)]
        if self._stream:
            self._write(self._line(now))
        elif self._say:
            self._say(self._line(now))

    def clear(self) -> None:
        """Before anything else is printed."""
        if self._shown:
            self._write("")

    def _write(self, line: str) -> None:
        assert self._stream
        with self._lock, suppress(OSError):
            self._stream.write(f"\r{line.ljust(self._shown)}" + "\r" * (not line))
            self._stream.flush()
            self._shown = len(line)
