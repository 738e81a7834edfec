"""Bins of about equal size, from a summary of bounded size that no split of the rows changes.

Numbers share a bucket if their bits agree but for the last `shift`. The shift is the least that
leaves at most `_BUCKETS`, so a column with fewer distinct values than that is counted exactly.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from scope_mpi._base.message import Message

_BUCKETS = 1 << 15


@dataclass
class Histogram(Message):
    shift: int = 0
    buckets: np.ndarray = field(default_factory=lambda: np.zeros((3, 0)))
    """The least value of each, the largest and the count, in rising order."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        """Of those that are not missing."""
        distinct, counts = np.unique(values[~np.isnan(values)] + 0.0, return_counts=True)  # no −0
        found = cls()
        found.add(cls(0, np.array([distinct, distinct, counts])))
        return found

    def add(self, other: "Histogram") -> None:
        both = np.hstack([self.buckets, other.buckets])
        low, high, counts = both[:, np.argsort(both[0], kind="stable")]
        if not len(low):
            return
        bits, self.shift = np.ascontiguousarray(low).view(np.int64), max(self.shift, other.shift)
        changes = (bits[1:] ^ bits[:-1]).view(np.uint64)
        if len(changes) >= _BUCKETS:
            self.shift = max(
                self.shift, int(np.partition(changes, -_BUCKETS)[-_BUCKETS]).bit_length()
            )
        firsts = np.flatnonzero(np.append(True, changes >> np.uint64(self.shift) != 0))
        self.buckets = np.array(
            [low[firsts], np.maximum.reduceat(high, firsts), np.add.reduceat(counts, firsts)]
        )

    def edges(self, bins: int) -> list[float]:
        """Each bin takes its share of the rows that are left, so a common value costs only one."""
        low, high, counts = self.buckets
        below, found, first = np.append(0, np.cumsum(counts)), [], 0
        for left in range(bins, 1, -1):
            if first >= len(low) - 1:
                break
            aim = below[first] + (below[-1] - below[first]) / left
            choices = below[first + 1 : max(len(low) - left + 2, first + 2)]
            first += 1 + int(np.abs(choices - aim).argmin())
            found.append(_between(float(high[first - 1]), float(low[first])))
        return found


def _between(low: float, high: float) -> float:
    """A short decimal well inside the gap, so that a value's rounding can't change its bin."""
    middle, reach = low / 2 + high / 2, high / 4 - low / 4
    shortened = (float(f"{middle:.{digits}e}") for digits in range(17))
    inside = (x for x in shortened if math.isfinite(x) and abs(x - middle) <= reach and x > low)
    return next(inside, high)
