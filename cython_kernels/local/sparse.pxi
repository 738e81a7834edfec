# The local pass over CSR rows, in O(non-zeros of the row) a step.
#
# A column that is touched n times in the M visits takes M/n steps' worth of the gradient and of
# the shrinkage on each touch, implicitly, so that this is stable however rare the column is.

cdef struct Column:  # a touch is: change −= rate·g·x + drift + shrink·change
    float change
    float drift
    float rate
    float shrink


cdef inline float touched(const Column* column, float pull, float fade) noexcept nogil:
    fade = min(fade + FEW_TOUCHES * column.shrink, <float>1)
    cdef float settled = column.change - fade * (column.drift + column.shrink * column.change)
    return settled - (fade * column.rate) * pull


cdef inline void touch_line(
    float* line, const float* pulls, float value, float fade, int outputs
) noexcept nogil:
    """`touched`, for all outputs."""
    cdef const float* drifts = line + outputs
    cdef float shrink = line[2 * outputs + 1]
    fade = min(fade + FEW_TOUCHES * shrink, <float>1)
    cdef float rate = fade * line[2 * outputs] * value
    cdef int c
    for c in range(outputs):
        line[c] = (line[c] - fade * (drifts[c] + shrink * line[c])) - rate * pulls[c]


cdef inline float sparse_dot(const stored* x, Row row, const Column* columns) noexcept nogil:
    cdef const int32_t* indices = row.indices
    cdef float a = 0, b = 0, c = 0, d = 0
    cdef int64_t k = 0
    while k + 3 < row.length:
        scalar_loop()
        a += <float>value_at(x, k) * columns[indices[k]].change
        b += <float>value_at(x, k + 1) * columns[indices[k + 1]].change
        c += <float>value_at(x, k + 2) * columns[indices[k + 2]].change
        d += <float>value_at(x, k + 3) * columns[indices[k + 3]].change
        k += 4
    while k < row.length:
        scalar_loop()
        d += <float>value_at(x, k) * columns[indices[k]].change
        k += 1
    return (a + b) + (c + d)


cdef inline void sparse_step(
    const stored* x, Row row, Column* columns, float g, float fade, Row ahead
) noexcept nogil:
    """Meanwhile it fetches the columns of the row `ahead`."""
    cdef const int32_t* coming = ahead.indices
    cdef const int32_t* indices = row.indices
    cdef Column* a
    cdef Column* b
    cdef Column* c
    cdef Column* d
    cdef int64_t k = 0
    while k + 3 < row.length:  # a row has no column twice, so all loads may precede the stores
        a, b = columns + indices[k], columns + indices[k + 1]
        c, d = columns + indices[k + 2], columns + indices[k + 3]
        if k + 3 < ahead.length:
            prefetch(columns + coming[0])
            prefetch(columns + coming[1])
            prefetch(columns + coming[2])
            prefetch(columns + coming[3])
            coming += 4
        a.change, b.change, c.change, d.change = (
            touched(a, g * <float>value_at(x, k), fade),
            touched(b, g * <float>value_at(x, k + 1), fade),
            touched(c, g * <float>value_at(x, k + 2), fade),
            touched(d, g * <float>value_at(x, k + 3), fade),
        )
        k += 4
    while coming < ahead.indices + ahead.length:
        prefetch(columns + coming[0])
        coming += 1
    while k < row.length:
        a = columns + indices[k]
        a.change = touched(a, g * <float>value_at(x, k), fade)
        k += 1


cdef inline void start_column(
    Column* column, float touches, float visits, float step, float l2, float gradient
) noexcept nogil:
    cdef float rate = step / (max(touches, <float>1) + step * l2 * visits)
    cdef float drift = rate * visits * gradient
    column.change = -drift * max(<float>1 - touches, <float>0)  # if never touched, all at once
    column.rate, column.drift, column.shrink = rate * touches, drift, rate * visits * l2


cdef void begin_plainly(
    Column* columns, int64_t width, const int64_t* touches, const float* scales,
    const float* gradient, float step, float l2, float visits,
) noexcept nogil:
    """The usual case of `SparsePass.begin`, in loops that can be vectorised."""
    cdef int64_t j
    for j in range(0 if scales else width):
        start_column(columns + j, touches[j], visits, step, l2, gradient[j])
    for j in range(width if scales else 0):
        start_column(columns + j, touches[j], visits, step * scales[j] * scales[j], l2, gradient[j])


@cython.final
cdef class SparsePass(LocalPass):
    cdef Column* columns
    cdef float* lines  # in their place, for softmax: all changes, all drifts, the rate, the shrink
    cdef int64_t line_length
    cdef bint direct  # whether rows are used as stored, or are first copied to the two below
    cdef float* copied_values
    cdef int32_t* copied_indices  # starts with the shifted columns
    cdef int32_t* slots  # a column's place among the shifted ones, or −1
    cdef int64_t shifted
    cdef object _state

    def __init__(self, Sampler sampler, scales, shift, mean_projection, double intercept_rate):
        super().__init__(sampler, scales, shift, mean_projection, intercept_rate)
        cdef int64_t width = self.table.width, index, longest = 0
        cdef int i
        self.direct = shift is None and self.table.storage != CSR64
        for index in range(0 if self.direct else self.table.count):
            for i in range(self.table.windows[index].count):
                longest = max(longest, row_of(self.table, self.table.windows + index, i).length)
        shifted = np.zeros(0, np.int64) if shift is None else np.flatnonzero(shift)
        self.shifted, self.line_length = len(shifted), 2 * self.outputs + 2
        self._state = columns, values, indices, slots = (
            np.zeros((width, self.line_length), np.float32),
            np.zeros(self.shifted + longest, np.float32),
            np.zeros(self.shifted + longest, np.int32),
            np.full(width if self.shifted else 0, -1, np.int32),
        )
        indices[: self.shifted], slots[shifted] = shifted, np.arange(self.shifted)
        self.columns = <Column*>writing(columns, "float32", 0)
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

    def begin(self, double step, z, z_intercept, double l2, l2_factors, bounds):
        cdef int64_t width = self.table.width, j, k, outputs = self.outputs
        self.reset(step, z_intercept, bounds)
        cdef const float* gradient = <const float*>reading(z, "float32", outputs * width)
        cdef const float* factors = <const float*>optional(l2_factors, "float32", width)
        cdef float visits = self.sampler.count, penalty = l2
        cdef float touches, own, shrink
        cdef Column column
        cdef float* line
        if outputs == 1 and not (self.shifted or self.bounds or factors):
            with nogil:
                begin_plainly(
                    self.columns, width, self.sampler.touches, self.scales, gradient, self.step,
                    penalty, visits,
                )
            return
        with nogil:
            for j in range(width):
                touches = visits if self.shifted and self.slots[j] >= 0 else self.sampler.touches[j]
                own = self.step * self.scales[j] * self.scales[j] if self.scales else self.step
                shrink = penalty * factors[j] if factors else penalty
                line = self.lines + j * self.line_length
                for k in range(outputs):
                    start_column(&column, touches, visits, own, shrink, gradient[k * width + j])
                    line[k] = self.bounded(column.change, k, j) if self.bounds else column.change
                    line[outputs + k] = column.drift
                line[2 * outputs], line[2 * outputs + 1] = column.rate, column.shrink

    cdef inline float bounded(self, float change, int64_t k, int64_t j) noexcept nogil:
        cdef const float* low = self.bounds + k * self.table.width + j
        return clamp(change, low[0], low[self.outputs * self.table.width])

    cdef inline void take_step(self, const stored* x, const Visit* visit, Row ahead) noexcept nogil:
        cdef float fade = self.fade()
        cdef float t = visit.scale * sparse_dot(x, visit.row, self.columns)
        cdef float g = visit.scale * self.respond(visit, t, self.step * fade)
        cdef int64_t k, j
        if not self.bounds:
            sparse_step(x, visit.row, self.columns, g, fade, ahead)
            return
        for k in range(visit.row.length):
            j = visit.row.indices[k]
            t = touched(self.columns + j, g * <float>value_at(x, k), fade)
            self.columns[j].change = self.bounded(t, 0, j)

    cdef inline void take_softmax_step(self, const stored* x, const Visit* visit) noexcept nogil:
        cdef int64_t j, k, length = self.line_length
        cdef int c, outputs = self.outputs
        cdef float fade = self.fade(), value
        cdef float* line
        memset(self.margins, 0, outputs * sizeof(float))
        for k in range(visit.row.length):
            line, value = self.lines + visit.row.indices[k] * length, value_at(x, k)
            add_scaled(self.margins, line, visit.scale * value, outputs)
        self.respond_to_all(visit, self.step * fade)
        for k in range(visit.row.length):
            j, value = visit.row.indices[k], value_at(x, k)
            line = self.lines + j * length
            touch_line(line, self.margins, visit.scale * value, fade, outputs)
            for c in range(outputs if self.bounds else 0):
                line[c] = self.bounded(line[c], c, j)

    cdef void run_tile(
        self, const stored* like, Visit* visits, int count, const Visit* coming, int coming_count
    ) noexcept nogil:
        """Hop through the tile, since neighbours in a file are often alike. Fetch the next one."""
        cdef bint fetches = outgrows_cache(self.table.width * self.line_length * sizeof(float))
        cdef int64_t k, outputs = self.outputs, size = value_size(self.table)
        # Two primes, so that one shares no factor with `count`, and the hops reach every visit.
        cdef int i, hop = 97 if count % 97 else 89, here = 0
        cdef int later = (4 if outputs == 1 else 1) * hop % count
        cdef Row row
        hop %= count
        for i in range(count):
            if i < coming_count:
                row = coming[i].row
                prefetch(row.indices)
                prefetch(row.indices + row.length // 2)
                prefetch(<const char*>row.values + row.length * size // 2 if size else NULL)
                prefetch(row.values)
            row = visits[later].row
            row.length *= fetches
            for k in range(row.length if outputs == 1 and self.bounds else 0):
                prefetch(self.columns + row.indices[k])
            for k in range(row.length if outputs > 1 else 0):
                fetch_all(self.lines + row.indices[k] * self.line_length, 4 * self.line_length)
            if not self.direct:
                self.copy(visits + here)
            if outputs == 1:
                self.take_step(<const stored*>visits[here].row.values, visits + here, row)
            else:
                self.take_softmax_step(<const stored*>visits[here].row.values, visits + here)
            here += hop - count if here + hop >= count else hop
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

    def finish(self, double weight, out, by_column=None):
        """out = weight·δ, for the coefficients and then the intercepts.

        For the coefficients, `by_column` takes the place of `weight`.
        """
        cdef int64_t width = self.table.width, j, k, outputs = self.outputs
        cdef float* change = <float*>writing(out, "float32", outputs * (width + 1))
        cdef const float* own = <const float*>optional(by_column, "float32", width)
        cdef float factor = weight
        with nogil:
            for j in range(width if outputs == 1 else 0):
                change[j] = (own[j] if own else factor) * self.columns[j].change
            for j in range(width if outputs > 1 else 0):
                for k in range(outputs):
                    change[k * width + j] = (
                        (own[j] if own else factor) * self.lines[j * self.line_length + k]
                    )
            for k in range(outputs):
                change[outputs * width + k] = factor * self.intercepts[k]
