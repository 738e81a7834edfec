"""Telling a stalled rank from a slow one.

A rank that computes ticks between pieces of its job, and a rank that waits polls. Either way it
sends a heartbeat now and then. So the one that is silent is the one that holds the others up.
"""

from time import perf_counter

import numpy as np

_LOOK_EVERY = 0.02  # seconds between two looks at the sideband
_LONGEST_GAP = 0.5


class Liveness:
    """A clock that runs only while this rank does: after a suspended job, nobody looks stalled."""

    def __init__(self, ranks: int, timeout: float) -> None:
        self.timeout, self.now = timeout, 0.0
        self._looked, self._beat = perf_counter(), 0.0
        self._heard = np.zeros(ranks)

    def is_time_to_look(self) -> bool:
        gap = perf_counter() - self._looked
        if gap < _LOOK_EVERY:
            return False
        self._looked += gap
        self.now += min(gap, _LONGEST_GAP)
        return True

    def is_time_to_beat(self) -> bool:
        if self.now - self._beat < min(self.timeout / 8, 30):
            return False
        self._beat = self.now
        return True

    def heard(self, ranks: int | slice) -> None:
        self._heard[ranks] = self.now

    def skip_beat(self) -> None:
        """A request or an answer has just shown that this rank lives."""
        self._beat = self.now

    def silent(self, seconds: float) -> list[int]:
        return np.flatnonzero(self.now - self._heard > seconds).tolist()


def name_ranks(ranks: list[int], hosts: list[str]) -> str:
    named = ", ".join(f"rank {rank} on {hosts[rank]}" for rank in ranks[:5])
    return named + (f" and {len(ranks) - 5} more" if len(ranks) > 5 else "")
