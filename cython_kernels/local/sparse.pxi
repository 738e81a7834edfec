# The local pass over CSR rows, in O(non-zeros of the row) a step.
#
# A column that the penalty holds more than the rows do takes its gradient at the start. Any other's
# is dealt among the visits that touch it, and it drifts by one part before each. The row then pulls
# back by an implicit step: by its slope at the margin where it ends. That is stable whatever the
# columns' rates, so a rare column can move as far as the penalty alone would let it. A frequent
# column's rate falls to zero along the pass.
#
# A Worker takes only its share of a column's gradient and penalty, as in a domain decomposition.
# So it solves for a column that is its alone, and the Workers' changes of a common one average out.

cdef extern from "local/sparse.h" nogil:
    ctypedef struct Column:
        float change, drift, rate, damping
    float meet_row(
        const Column* columns, const int32_t* indices, const float* values, int64_t length,
        float age, float* drifts, float* rates, float* reach,
    )
    void move_row(
        Column* columns, const int32_t* indices, int64_t length, const float* drifts,
        const float* rates, float pull, const int32_t* later, int64_t later_length,
    )

cdef enum:
    LONG_ROW = 32  # values: of a longer row, the lines that are fetched a tile ahead are too few

cdef struct Pace:  # its stiffnesses are those of a column whose scale is 1, summed over the visits
    float penalty  # l2's
    float least  # is added to that
    float noise  # is added to a frequent column's, by halfway through the pass
    float frequent  # the touches with which a column gets half of that
    float curvature  # the loss's, for a column whose mean square is 1
    float pull  # about what one touch adds to a column's
    float settling  # of its penalty's: more noise, on a column that the rows hold far more firmly
    float visits  # over the Worker's share of the weight

cdef extern from *:
    """
    /* A column's share of the penalty is as if the Worker had so many more touches, of it alone. */
    #define OWN_TOUCHES 0.7f
    /* The age at which a pass starts, so that even a column with no penalty has some stiffness. */
    #define FIRST_AGE 0.03f
    /* A column gets half of `settling` where the rows hold it so many times as firmly. */
    #define FIRMER 10.0f
    """
    const float OWN_TOUCHES, FIRST_AGE, FIRMER


cdef inline float held_share(float share, float touches) noexcept nogil:
    """Of a column's penalty. A few rows say little of the others', and so get more of it."""
    return share + (1 - share) * OWN_TOUCHES / (OWN_TOUCHES + touches)


cdef inline Column start_column(
    Pace pace, float touches, float share, float square_scale, float factor, float gradient
) noexcept nogil:
    cdef float noise = pace.noise * touches / (touches + pace.frequent)
    cdef float held = pace.penalty * factor * square_scale + pace.least
    cdef float pulled = pace.pull * touches
    held *= held_share(share, touches)
    noise += pace.settling * held * pulled / (pulled + FIRMER * held)
    cdef float ease = 1 / (held + FIRST_AGE * noise), rate = ease * square_scale
    cdef float whole = -rate * pace.visits * share * gradient
    cdef float at_once = whole * held / (held + pulled)
    return Column(at_once, (whole - at_once) / max(touches, <float>1), rate, noise * ease)


cdef inline float column_weight(
    Pace pace, float touches, float share, float square_scale, float factor, float square
) noexcept nogil:
    """In the Workers' sum. With these it would be Newton's step, if the Hessian were diagonal."""
    cdef float held = pace.penalty * factor * square_scale + pace.least
    cdef float by_penalty = held / (held + pace.curvature * (square * square_scale))
    return share + (held_share(share, touches) - share) * by_penalty


cdef inline void drift_line(
    float* line, float* margins, float fade, float value, int outputs
) noexcept nogil:
    cdef int c
    for c in range(outputs):
        line[c] += fade * line[outputs + c]
        margins[c] += value * line[c]


cdef inline float or_one(const float* values, int64_t j) noexcept nogil:
    return values[j] if values else 1


@cython.final
cdef class SparsePass(LocalPass):
    cdef Column* columns
    cdef float* lines  # in their place, for softmax: all changes, all drifts, rate, damping
    cdef int64_t line_length
    cdef bint direct  # whether rows are used as stored, or are first copied to the two below
    cdef float* copied_values
    cdef int32_t* copied_indices  # starts with the shifted columns
    cdef int32_t* slots  # a column's place among the shifted ones, or −1
    cdef int64_t shifted
    cdef float* drifts  # of the row in hand, as `meet_row` leaves them
    cdef float* rates
    cdef Pace pace
    cdef Column intercept
    cdef const float* factors
    cdef const float* shares
    cdef const float* squares
    cdef readonly object state
    cdef object _kept, _given

    def __init__(self, Sampler sampler, scales, shift, mean_projection, double intercept_rate):
        super().__init__(sampler, scales, shift, mean_projection, intercept_rate)
        cdef int64_t width = self.table.width, index, longest = 0
        cdef int i
        self.direct = shift is None and self.table.storage != CSR64
        for index in range(self.table.count):
            for i in range(self.table.windows[index].count):
                longest = max(longest, row_of(self.table, self.table.windows + index, i).length)
        shifted = np.zeros(0, np.int64) if shift is None else np.flatnonzero(shift)
        self.shifted, self.line_length = len(shifted), 2 * self.outputs + 2
        self.state = np.empty((width, self.line_length), np.float32)
        self._kept = steps, values, indices, slots = (
            np.zeros((2, self.shifted + longest + 3), np.float32),
            np.zeros(self.shifted + longest, np.float32),
            np.zeros(self.shifted + longest, np.int32),
            np.full(width if self.shifted else 0, -1, np.int32),
        )
        indices[: self.shifted], slots[shifted] = shifted, np.arange(self.shifted)
        self.columns = <Column*>writing(self.state, "float32", 0)
        self.drifts = <float*>writing(steps[0], "float32", 0)
        self.rates = <float*>writing(steps[1], "float32", 0)
        self.lines = <float*>self.columns
        self.copied_values = <float*>writing(values, "float32", 0)
        self.copied_indices = <int32_t*>writing(indices, "int32", 0)
        self.slots = <int32_t*>writing(slots, "int32", 0)

    cdef void copy(self, Visit* visit) noexcept nogil:
        """Point the visit at a float32 copy of its row, with every shifted column present."""
        cdef int64_t k, length = self.shifted
        cdef int32_t j
        cdef double x, share = visit.mean_share
        for k in range(self.shifted):
            self.copied_values[k] = -share * self.shift[self.copied_indices[k]]
        for k in range(visit.row.length):
            j, x = visit.row.indices[k], visit.scale * value_in(self.table, visit.row, k)
            if self.shifted and self.slots[j] >= 0:
                self.copied_values[self.slots[j]] = x - share * self.shift[j]
            else:
                self.copied_values[length], self.copied_indices[length] = x, j
                length += 1
        visit.row, visit.scale = Row(self.copied_values, self.copied_indices, length), 1

    cdef inline float norm_of(
        self, const stored* x, const Visit* visit, const float* scales
    ) noexcept nogil:
        cdef float total = 0, value
        cdef int64_t k
        if stored is implicit and not scales:
            return visit.row.length * visit.scale * visit.scale
        for k in range(visit.row.length):
            value = visit.scale * <float>value_at(x, k)
            value *= scales[visit.row.indices[k]] if scales else <float>1
            total += value * value
        return total

    cdef inline float mean_share_of(self, const Visit* visit) noexcept nogil:
        cdef double total = 0
        cdef int64_t k, j
        for k in range(visit.row.length):
            j = visit.row.indices[k]
            total += value_in(self.table, visit.row, k) * self.scales[j] * self.mean_projection[j]
        return total * visit.scale

    def measure(self, span, masked=None):
        """Find the norms of the span's rows, and their tᵢ. `masked` stands in for the scales."""
        cdef const float* scales = self.scales
        if masked is not None:
            scales = <const float*>reading(masked, "float32", self.table.width)
        cdef int64_t start, stop, index
        start, stop = self.sampler.matrix._span(span)
        cdef Visit visit
        cdef float norm
        cdef int i
        with nogil:
            for index in range(start, stop):
                for i in range(self.table.windows[index].count):
                    self.look_up(index * WINDOW + i, &visit)
                    if self.mean_projection:
                        visit.mean_share = self.mean_share_of(&visit)
                        self.mean_shares[visit.number] = visit.mean_share
                    if not self.direct:
                        self.copy(&visit)
                    if self.direct and self.table.storage == CSR_IMPLICIT:
                        norm = self.norm_of(<const implicit*>NULL, &visit, scales)
                    else:
                        norm = self.norm_of(<const float*>visit.row.values, &visit, scales)
                    self.sampler.records[visit.number].norm = norm + self.intercept_rate

    def share_columns(self, shares, squares):
        """This Worker's share of each column's mean square, and that square over all rows."""
        self.shares = <const float*>reading(shares, "float32", self.table.width)
        self.squares = <const float*>reading(squares, "float32", self.table.width)
        self._kept += shares, squares

    def begin(self, Pace pace, double share, z, z_intercept, l2_factors, bounds):
        """`share` is this Worker's, of the weight of all rows."""
        cdef int64_t width = self.table.width, j, k, outputs = self.outputs
        self.reset(z_intercept, bounds)
        cdef const float* gradient = <const float*>reading(z, "float32", outputs * width)
        self.factors = <const float*>optional(l2_factors, "float32", width)
        self.pace, self._given = pace, l2_factors
        self.intercept = start_column(pace, self.sampler.count, share, self.intercept_rate, 0, 1)
        cdef Column* columns = self.columns
        cdef const uint32_t* touches = self.sampler.touches
        cdef const float* shares = self.shares
        cdef Column column
        cdef float* line
        cdef bint is_held
        with nogil:
            if outputs > 1 or self.scales or self.factors or self.bounds:
                for j in range(width):
                    line, is_held = self.lines + j * self.line_length, self.bounds != NULL
                    column = start_column(
                        pace, self.touches_of(j), or_one(shares, j), or_one(self.scales, j) ** 2,
                        or_one(self.factors, j), 1,
                    )
                    for k in range(outputs):
                        line[k] = self.bounded(column.change * gradient[k * width + j], k, j)
                        line[outputs + k] = column.drift * gradient[k * width + j]
                        is_held = is_held and self.bounded(1, k, j) == self.bounded(-1, k, j)
                    line[2 * outputs] = 0 if is_held else column.rate
                    line[2 * outputs + 1] = column.damping
            elif shares:  # the usual cases, in loops that can be vectorised
                for j in range(width):
                    columns[j] = start_column(pace, touches[j], shares[j], 1, 1, gradient[j])
            else:
                for j in range(width):
                    columns[j] = start_column(pace, touches[j], 1, 1, 1, gradient[j])

    cdef inline float touches_of(self, int64_t j) noexcept nogil:
        cdef bint is_shifted = self.shifted and self.slots[j] >= 0
        return self.sampler.count if is_shifted else self.sampler.touches[j]

    cdef inline float bounded(self, float change, int64_t k, int64_t j) noexcept nogil:
        if not self.bounds:
            return change
        cdef const float* low = self.bounds + k * self.table.width + j
        return clamp(change, low[0], low[self.outputs * self.table.width])

    cdef inline float age(self) noexcept nogil:
        """The visits so far, over those that are left."""
        return 1 / self.fade() - 1

    cdef inline float pull(
        self, const Visit* visit, float margin, float reach, float age
    ) noexcept nogil:
        """On the row's columns. The slope's secant as far as `margin` stands for the curvature."""
        cdef float fade = 1 / (1 + self.intercept.damping * age), rate = self.intercept.rate * fade
        cdef float b = self.intercepts[0] + self.intercept.drift * fade * self.intercept_gradient[0]
        cdef float t = visit.scale * margin + b
        cdef float per_margin = (visit.scale * visit.scale * reach + rate) / t, base
        cdef float g = visit.record.gain * slope_change(self.kind, visit.record.anchor, t, &base)
        if g != 0:
            g /= base + g * per_margin
        self.intercepts[0] = b - rate * g
        return visit.scale * g

    cdef inline void take_step(self, const stored* x, const Visit* visit, Row ahead) noexcept nogil:
        cdef Row row = visit.row
        cdef const float* values = NULL
        if stored is not implicit:
            values = <const float*>row.values
        cdef float age = self.age(), reach
        cdef float t = meet_row(
            self.columns, row.indices, values, row.length, age, self.drifts, self.rates, &reach
        )
        move_row(
            self.columns, row.indices, row.length, self.drifts, self.rates,
            self.pull(visit, t, reach, age), ahead.indices, ahead.length,
        )

    cdef inline void take_bounded_step(self, const stored* x, const Visit* visit) noexcept nogil:
        cdef float age = self.age(), t = 0, reach = 0, fade, value
        cdef Column* column
        cdef int64_t j, k
        for k in range(visit.row.length):
            j, value = visit.row.indices[k], value_at(x, k)
            column = self.columns + j
            fade = 1 / (1 + column.damping * age)
            self.drifts[k] = column.change + column.drift * fade
            self.rates[k] = column.rate * fade * value
            t += value * self.bounded(self.drifts[k], 0, j)
            reach += value * self.rates[k]
        t = self.pull(visit, t, reach, age)
        for k in range(visit.row.length):
            j = visit.row.indices[k]
            self.columns[j].change = self.bounded(self.drifts[k] - t * self.rates[k], 0, j)

    cdef inline void take_softmax_step(self, const stored* x, const Visit* visit) noexcept nogil:
        cdef int64_t j, k, length = self.line_length
        cdef int c, outputs = self.outputs
        cdef float age = self.age(), fade = 1 / (1 + self.intercept.damping * age), value
        cdef float rate = self.intercept.rate * fade, reach = rate
        cdef float* t = self.margins
        cdef float* line
        add_scaled(self.intercepts, self.intercept_gradient, self.intercept.drift * fade, outputs)
        memcpy(t, self.intercepts, outputs * sizeof(float))
        for k in range(visit.row.length):
            j, value = visit.row.indices[k], visit.scale * value_at(x, k)
            line = self.lines + j * length
            fade = 1 / (1 + line[2 * outputs + 1] * age)
            self.rates[k] = line[2 * outputs] * fade * value
            reach += value * self.rates[k]
            drift_line(line, t, fade, value, outputs)
            for c in range(outputs if self.bounds else 0):
                t[c] += value * (self.bounded(line[c], c, j) - line[c])
        self.pull_all(visit, reach)
        add_scaled(self.intercepts, t, -rate, outputs)
        for k in range(visit.row.length):
            j = visit.row.indices[k]
            line = self.lines + j * length
            add_scaled(line, t, -self.rates[k], outputs)
            for c in range(outputs if self.bounds else 0):
                line[c] = self.bounded(line[c], c, j)

    cdef inline void pull_all(self, const Visit* visit, float reach) noexcept nogil:
        """`pull` for softmax, in place in `margins`. One secant serves all classes."""
        cdef float* g = self.margins
        cdef float* t = self.before
        cdef int c, outputs = self.outputs
        memcpy(t, g, outputs * sizeof(float))
        softmax_change(outputs, self.sampler.shares + visit.number * outputs, g)
        cdef float along = dot_floats(g, t, outputs), gain = visit.record.gain
        cdef float whole = along + gain * reach * dot_floats(g, g, outputs)
        gain = gain * along / whole if along > 0 else 0
        for c in range(outputs):
            g[c] *= gain

    cdef void run_tile(
        self, const stored* like, Visit* visits, int count, const Visit* coming, int coming_count
    ) noexcept nogil:
        """Hop through the tile, since neighbours in a file are often alike. Fetch the next one."""
        cdef bint fetches = outgrows_cache(self.table.width * self.line_length * sizeof(float))
        cdef int64_t k, outputs = self.outputs, size = value_size(self.table)
        # Two primes, so that one shares no factor with `count`, and the hops reach every visit.
        cdef int i, hop = 97 if count % 97 else 89, here = 0
        cdef int later = (4 if outputs == 1 else 1) * hop % count
        cdef int last = 6 * hop % count
        cdef Row row
        hop %= count
        for i in range(count):
            if i < coming_count:
                row = coming[i].row
                prefetch(row.indices)
                prefetch(row.indices + row.length // 2)
                prefetch(<const char*>row.values + row.length * size // 2 if size else NULL)
                prefetch(row.values)
            row = visits[last].row
            if row.length > LONG_ROW:
                fetch_all(row.indices, 4 * row.length)
                fetch_all(row.values, size * row.length)
            row = visits[later].row
            row.length *= fetches
            for k in range(row.length if outputs == 1 and self.bounds else 0):
                prefetch(self.columns + row.indices[k])
            for k in range(row.length if outputs > 1 else 0):
                fetch_all(self.lines + row.indices[k] * self.line_length, 4 * self.line_length)
            if not self.direct:
                self.copy(visits + here)
            if outputs == 1 and self.bounds:
                self.take_bounded_step(<const stored*>visits[here].row.values, visits + here)
            elif outputs == 1:
                self.take_step(<const stored*>visits[here].row.values, visits + here, row)
            else:
                self.take_softmax_step(<const stored*>visits[here].row.values, visits + here)
            here += hop - count if here + hop >= count else hop
            last += hop - count if last + hop >= count else hop
            later += hop - count if later + hop >= count else hop

    def run(self, int64_t start, int64_t stop):
        """Make the visits of a range of the sampler's runs."""
        self.sampler.check(start, stop)
        cdef Visit tiles[2 * TILE]
        cdef Visit* visits = tiles
        cdef Visit* coming = visits + TILE
        cdef int count, coming_count
        with nogil:
            count = self.gather(&start, stop, visits)
            while count:
                coming_count = self.gather(&start, stop, coming)
                if self.direct and self.table.storage == CSR_IMPLICIT:
                    self.run_tile(<const implicit*>NULL, visits, count, coming, coming_count)
                else:
                    self.run_tile(<const float*>NULL, visits, count, coming, coming_count)
                visits, coming, count = coming, visits, coming_count

    def finish(self, double share, out):
        """This Worker's term of the mean change: the coefficients', and then the intercepts'."""
        cdef int64_t width = self.table.width, j, k, outputs = self.outputs
        cdef float* change = <float*>writing(out, "float32", outputs * (width + 1))
        cdef const Column* columns = self.columns
        cdef const uint32_t* touches = self.sampler.touches
        cdef const float* shares = self.shares
        cdef const float* squares = self.squares
        cdef Pace pace = self.pace
        cdef float weight
        with nogil:
            if outputs > 1 or self.scales or self.factors:
                for j in range(width):
                    weight = 1 if not shares else column_weight(
                        pace, self.touches_of(j), shares[j], or_one(self.scales, j) ** 2,
                        or_one(self.factors, j), squares[j],
                    )
                    for k in range(outputs):
                        change[k * width + j] = weight * self.lines[j * self.line_length + k]
            elif shares:
                for j in range(width):
                    weight = column_weight(pace, touches[j], shares[j], 1, 1, squares[j])
                    change[j] = weight * columns[j].change
            else:
                for j in range(width):
                    change[j] = columns[j].change
            for k in range(outputs):
                change[outputs * width + k] = share * self.intercepts[k]
