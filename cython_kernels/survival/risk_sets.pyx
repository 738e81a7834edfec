"""The loops of Cox regression that go from one event time to the next."""

cimport cython
import numpy as np

from libc.math cimport log
from libc.stdint cimport int64_t

include "spans.pxi"


def accumulate(double[:, ::1] rows, const unsigned char[::1] is_first, bint backwards):
    """In place: running sums down the rows, or up them. Each run of rows has its own."""
    cdef int64_t count = rows.shape[0], width = rows.shape[1], i, j
    if is_first.shape[0] != count:
        raise ValueError("each row needs a mark")
    cdef double total = 0
    with nogil:
        if width == 1 and backwards:  # the sum stays in a register
            for i in range(count - 1, -1, -1):
                total += rows[i, 0]
                rows[i, 0] = total
                if is_first[i]:
                    total = 0
        elif width == 1:
            for i in range(count):
                if is_first[i]:
                    total = 0
                total += rows[i, 0]
                rows[i, 0] = total
        elif backwards:
            for i in range(count - 1, 0, -1):
                for j in range(0 if is_first[i] else width):
                    rows[i - 1, j] += rows[i, j]
        else:
            for i in range(1, count):
                for j in range(0 if is_first[i] else width):
                    rows[i, j] += rows[i - 1, j]


def efron(const double[::1] shares, const double[::1] counts):
    """For each time with d events, whose rows have this share of the risk set.

    With φ = 0, 1/d, … and s = 1 − φ·share: the means of log s, 1/s, φ/s, 1/s², φ/s² and φ²/s².
    """
    cdef int64_t times = shares.shape[0], t, k, count
    if counts.shape[0] != times:
        raise ValueError("each time needs a count")
    found = np.zeros((6, times))
    cdef double[:, ::1] out = found
    cdef double logs, product, part, left, one, two, h, g, a, b, c, unit
    with nogil:
        for t in range(times):
            count = max(<int64_t>counts[t], 1)
            logs, product, unit, h, g, a, b, c = 0, 1, 1.0 / count, 0, 0, 0, 0, 0
            for k in range(count):
                part = k * unit
                left = 1 - part * shares[t]
                product *= left
                if product < 1e-200:  # a logarithm for each would be most of the work
                    logs, product = logs + log(product), 1
                one = 1 / left
                two = part * one
                h, g, a, b, c = h + one, g + two, a + one * one, b + one * two, c + two * two
            out[0, t], out[1, t], out[2, t] = (logs + log(product)) * unit, h * unit, g * unit
            out[3, t], out[4, t], out[5, t] = a * unit, b * unit, c * unit
    return found


cdef inline void add(double[::1] tree, int64_t place, double amount) noexcept nogil:
    place += 1
    while place < tree.shape[0]:
        tree[place] += amount
        place += place & -place


cdef inline double before(const double[::1] tree, int64_t place) noexcept nogil:
    cdef double total = 0
    while place > 0:
        total += tree[place]
        place -= place & -place
    return total


@cython.final
cdef class Pairs:
    """Counts the pairs of an event and a row that outlives it, as the rows come by rising score.

    A row outlives the events of the slots from its `low` up to its `high`, which is not included.
    An event's own slot is its `high`. The weights so far are in two Fenwick trees over the slots.
    """

    cdef double[::1] living, events
    cdef int64_t slots

    def __init__(self, int64_t slots):
        self.slots, self.living, self.events = slots, np.zeros(slots + 2), np.zeros(slots + 2)

    def count(
        self, const double[::1] scores, const int64_t[::1] lows, const int64_t[::1] highs,
        const double[::1] weights, const double[::1] event_weights, bint both,
    ):
        """For each row, the weight of rows with a lower score, and half of those with the same.

        The first answer has the rows that outlive its event. With `both`, the second has the
        events that it outlives.
        """
        cdef int64_t rows = scores.shape[0], first = 0, stop, i
        if {len(lows), len(highs), len(weights), len(event_weights)} != {rows}:
            raise ValueError("the columns differ in length")
        if rows and not 0 <= np.min(lows) <= np.max(highs) <= self.slots:
            raise ValueError("a slot is out of range")
        found = np.zeros((2, rows))
        cdef double[:, ::1] out = found
        with nogil:
            while first < rows:
                stop = first + 1
                while stop < rows and scores[stop] == scores[first]:
                    stop += 1
                self._look(first, stop, lows, highs, event_weights, both, out)
                for i in range(first, stop):
                    add(self.living, lows[i], weights[i])
                    add(self.living, highs[i], -weights[i])
                    if both and event_weights[i]:
                        add(self.events, highs[i], event_weights[i])
                if stop - first > 1:
                    self._look(first, stop, lows, highs, event_weights, both, out)
                    for i in range(first, stop):
                        out[0, i], out[1, i] = out[0, i] / 2, out[1, i] / 2
                first = stop
        return found

    cdef void _look(
        self, int64_t first, int64_t stop, const int64_t[::1] lows, const int64_t[::1] highs,
        const double[::1] event_weights, bint both, double[:, ::1] out,
    ) noexcept nogil:
        cdef int64_t i
        for i in range(first, stop):
            if event_weights[i]:
                out[0, i] += before(self.living, highs[i] + 1)
            if both:
                out[1, i] += before(self.events, highs[i]) - before(self.events, lows[i])
