# Sums between rows and the slots at which they are at risk, with no subtraction.
# A tree's leaves are the slots, from node `slots` on, and the parent of a node is its half. A row's
# slots, from its low up to its high, are those under a few nodes.

from libc.math cimport INFINITY, exp


cdef inline int cover(int64_t low, int64_t high, int64_t *nodes) noexcept nogil:
    """Lists the nodes over these leaves, and returns how many they are."""
    cdef int count = 0
    while low < high:
        nodes[count] = low
        count += low & 1
        nodes[count] = high - 1
        count += high & 1
        low, high = (low + 1) >> 1, high >> 1
    return count


@cython.final
cdef class Spans:
    """At a slot, a row counts e to its margin less the slot's scale."""

    cdef const int64_t[::1] lows, highs
    cdef const double[::1] margins
    cdef double[::1] scales  # of a node: the least of its leaves'
    cdef int64_t slots

    def __init__(self, lows, highs, margins, int64_t slots):
        if not len(lows) == len(highs) == len(margins):
            raise ValueError("the columns differ in length")
        if len(lows) and not (0 <= np.min(lows) and np.max(highs) <= slots):
            raise ValueError("a slot is out of range")
        self.lows, self.highs, self.margins = lows + slots, highs + slots, margins
        self.slots, self.scales = slots, np.zeros(2 * slots)

    def highest(self):
        """For each slot, the highest margin at risk."""
        found = np.full(2 * self.slots, -INFINITY)
        cdef double[::1] tree = found
        cdef int64_t i, k
        cdef int64_t nodes[130]
        with nogil:
            for i in range(self.lows.shape[0]):
                for k in range(cover(self.lows[i], self.highs[i], nodes)):
                    tree[nodes[k]] = max(tree[nodes[k]], self.margins[i])
            for k in range(2, 2 * self.slots):
                tree[k] = max(tree[k], tree[k >> 1])
        return found[self.slots:]

    def scale(self, scales):
        """No slot's may be below its highest margin. The fewer differ, the faster the sums are."""
        cdef int64_t k
        np.asarray(self.scales)[self.slots:] = scales
        for k in range(self.slots - 1, 0, -1):
            self.scales[k] = min(self.scales[2 * k], self.scales[2 * k + 1])

    cdef inline double _passed(self, int64_t node) noexcept nogil:
        """The factor between a node and its parent."""
        cdef double apart = self.scales[node >> 1] - self.scales[node]
        return exp(apart) if apart else 1.0

    def to_slots(self, const double[::1] values):
        """For each slot, the sum of the values of the rows at risk, as they count there."""
        if values.shape[0] != self.lows.shape[0]:
            raise ValueError("each row needs a value")
        found = np.zeros(2 * self.slots)
        cdef double[::1] tree = found
        cdef double scale, counted = 0
        cdef int64_t i, k
        cdef int64_t nodes[130]
        with nogil:
            for i in range(values.shape[0]):
                scale = INFINITY
                for k in range(cover(self.lows[i], self.highs[i], nodes)):
                    if self.scales[nodes[k]] != scale:
                        scale = self.scales[nodes[k]]
                        counted = values[i] * exp(self.margins[i] - scale)
                    tree[nodes[k]] += counted
            for k in range(2, 2 * self.slots):
                tree[k] += tree[k >> 1] * self._passed(k)
        return found[self.slots:]

    def to_rows(self, values):
        """For each row, the sum of the values of its slots, times what it counts at each."""
        found, whole = np.zeros(self.lows.shape[0]), np.zeros(2 * self.slots)
        whole[self.slots:] = values
        cdef double[::1] out = found, tree = whole
        cdef double scale, counted = 0
        cdef int64_t i, k
        cdef int64_t nodes[130]
        with nogil:
            for k in range(2 * self.slots - 1, 1, -1):
                tree[k >> 1] += tree[k] * self._passed(k)
            for i in range(out.shape[0]):
                scale = INFINITY
                for k in range(cover(self.lows[i], self.highs[i], nodes)):
                    if self.scales[nodes[k]] != scale:
                        scale = self.scales[nodes[k]]
                        counted = exp(self.margins[i] - scale)
                    out[i] += counted * tree[nodes[k]]
        return found
