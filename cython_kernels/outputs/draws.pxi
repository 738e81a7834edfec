# Drawing a sample of each row's classes, each with a chance in proportion to its probability.

cdef enum:
    # A row's draws are a run of a table, which has the multiples of 1/DRAWS in a random order. It
    # takes a random share of that step from each, so that even a tiny chance is met exactly.
    DRAWS = 1 << 12

cdef struct Drawn:
    int32_t row
    int32_t kind  # the class
    float share  # its probability
    float key  # it stays for as long as the level is below this


cdef inline double evened(double expected, double drawn) noexcept nogil:
    """The factor on so many draws that brings them near their expected number, with little bias."""
    return (max(expected, 0.0) + 2) / (drawn + 1)


cdef inline double own_share(double now, double before, double wariness) noexcept nogil:
    """A row's own class gets more than its probability, where Newton's step would overshoot.

    With a `wariness` of 1, the step would just make an unlikely class likely. And the row has at
    least the curvature of the secant through its last two points, so that it can't swing for ever.
    """
    cdef double p = min(max(now, 1e-12), 1 - 1e-6), q = min(max(before, 1e-12), 1 - 1e-6)
    cdef double share = now + wariness * max((p - 1) / logarithm(p) - p, 0.0)
    cdef double moved = logarithm(p * (1 - q) / (q * (1 - p)))
    if before > 0 and fabs(moved) > 0.1:
        share = max(share, min((p - q) / moved / (1 - p), 4.0))
    return share


cdef _draws_table():
    cdef uint64_t state = 0
    steps = np.arange(1, DRAWS + 1, dtype=np.int64)
    shuffle(<int64_t*>writing(steps, "int64", DRAWS), DRAWS, &state)
    return (steps / DRAWS).astype(np.float32)


@cython.final
cdef class ClassDraws:
    """A row always keeps its own class. It keeps another with the chance weight·p / level.

    The draws are the same in every pass, so the sample changes only as the probabilities do. If the
    entries outgrow their room, the level rises, which thins those that are there too.
    """

    cdef Drawn* entries
    cdef const float* draws
    cdef int64_t rows, count, room, stride
    cdef readonly double level
    cdef object _arrays

    def __init__(self, int64_t rows, int64_t others, int64_t stride, double level):
        """`others` is the room for classes that are not a row's own."""
        self.room, self.stride, self.level, self.count = rows + others, stride, level, 0
        self.rows = rows
        entries = np.empty((self.room + stride + 1, 4), np.int32)
        draws = np.resize(_draws_table(), DRAWS + stride)
        self._arrays, self.entries = (entries, draws), <Drawn*>writing(entries, "int32", 0)
        self.draws = <const float*>reading(draws, "float32", 0)

    cdef void thin(self) noexcept nogil:
        cdef int64_t k, kept = 0
        self.level *= 1.25
        for k in range(self.count):
            self.entries[kept] = self.entries[k]
            kept += self.entries[k].key > self.level or self.entries[k].key == FLT_MAX
        self.count = kept

    def settle(self, weights, double mean_weight, by_intercept, before, double wariness):
        """Give each entry its share, which stands for the classes that were not drawn too.

        A row's drawn classes are scaled toward the probability that they stand for, and then each
        class's toward its own. `by_intercept` is the pass's gradient, which tells the latter.

        `before` has the probability of each row's own class a round ago, or 0. It is updated.
        """
        sums = np.zeros((2, self.stride))
        sums[0] = by_intercept
        cdef double* lacking = <double*>writing(sums[0], "float64", 0)
        cdef double* found = <double*>writing(sums[1], "float64", 0)
        cdef const double* given = <const double*>optional(weights, "float64", self.rows)
        cdef int64_t start = 0, stop, k
        cdef double weight, rest, count, floor
        cdef double* last = <double*>writing(before, "float64", self.rows)
        cdef Drawn* each = self.entries
        with nogil:
            while start < self.count:
                weight = given[each[start].row] / mean_weight if given else 1
                floor, stop = self.level / weight, start + 1
                rest, count = 1 - each[start].share, 0
                lacking[each[start].kind] += weight * rest
                each[start].share = own_share(each[start].share, last[each[start].row], wariness)
                last[each[start].row] = 1 - rest
                while stop < self.count and each[stop].row == each[start].row:
                    if each[stop].share < floor:
                        count += 1
                    else:
                        rest -= each[stop].share
                        lacking[each[stop].kind] -= weight * each[stop].share
                    stop += 1
                for k in range(start + 1, stop):
                    if each[k].share < floor:
                        each[k].share, each[k].key = floor * evened(rest / floor, count), 0
                        found[each[k].kind] += 1
                start = stop
            for k in range(self.count):
                if each[k].key == 0:
                    each[k].share *= evened(lacking[each[k].kind] / self.level, found[each[k].kind])

    def rows_with_several(self):
        """The entries, in the order of the rows: their rows, classes and shares.

        A row with only its own class has no curvature, and is left out.
        """
        cdef int64_t k, kept = 0
        rows, kinds = np.empty(self.count, np.int32), np.empty(self.count, np.int32)
        shares = np.empty(self.count, np.float32)
        cdef int32_t* to_row = <int32_t*>writing(rows, "int32", 0)
        cdef int32_t* to_kind = <int32_t*>writing(kinds, "int32", 0)
        cdef float* to_share = <float*>writing(shares, "float32", 0)
        cdef const Drawn* each = self.entries
        with nogil:
            for k in range(self.count):
                to_row[kept], to_kind[kept] = each[k].row, each[k].kind
                to_share[kept] = each[k].share
                kept += each[k].key < FLT_MAX or (
                    k + 1 < self.count and each[k + 1].row == each[k].row
                )
        return rows[:kept], kinds[:kept], shares[:kept]

    def couplings(self, weights, double mean_weight, int64_t outputs):
        """For each pair of classes, Σ s times the product of their shares."""
        half = np.zeros((self.stride, self.stride))
        cdef double* out = <double*>writing(half, "float64", 0)
        cdef const double* given = <const double*>optional(weights, "float64", self.rows)
        cdef const Drawn* each = self.entries
        cdef int64_t start = 0, k, other
        cdef double own
        with nogil:
            for k in range(self.count):
                start = start if each[k].row == each[start].row else k
                own = each[k].share * (given[each[k].row] / mean_weight if given else 1)
                for other in range(start, k):
                    scalar_loop()
                    out[each[k].kind * self.stride + each[other].kind] += own * each[other].share
        return (half + half.T)[:outputs, :outputs]

    cdef inline const float* draws_of(self, int64_t row, float* less) noexcept nogil:
        cdef uint64_t state = row
        less[0] = 0.9999 * random_fraction(&state) / <double>DRAWS
        return self.draws + random_bits(&state) % DRAWS


cdef inline void draw_classes(
    ClassDraws sample, int64_t row, const real* slopes, int own, double weight
) noexcept nogil:
    """From what `softmax_row` has left. The own class's entry is negative, and is never drawn."""
    cdef float less
    cdef const float* draws = sample.draws_of(row, &less)
    cdef Drawn* out = sample.entries + sample.count
    cdef float level = sample.level / weight
    cdef uint32_t bits
    cdef int64_t run, first, k
    out[0] = Drawn(row, own, max(1 + slopes[own], 1e-12), FLT_MAX)
    out += 1
    for run in range(sample.stride // OUTPUT_PADDING):
        first = run * OUTPUT_PADDING
        if real is float:
            bits = drawn_floats(slopes + first, draws + first, less, level)
        else:
            bits = drawn_doubles(slopes + first, draws + first, less, level)
        while bits:
            k, bits = first + lowest_bit(bits), bits & (bits - 1)
            out[0] = Drawn(
                row, k, slopes[k], min(weight * slopes[k] / (draws[k] - less), FLT_MAX / 2)
            )
            out += 1
    sample.count = out - sample.entries
    while sample.count > sample.room:
        sample.thin()
