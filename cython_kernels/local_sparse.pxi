# The local pass over CSR rows, in O(non-zeros of the row) a step.
#
# A column that is touched n times in the M visits takes M/n steps' worth of the gradient and of
# the shrinkage on each touch, implicitly, so that this is stable however rare the column is.

cdef struct Column:  # a touch is: change −= rate·g·x + drift + shrink·change
    float change
    float rate  # counts the touches before the pass begins
    float drift
    float shrink


cdef inline float touched(const Column* column, float pull, float fade) noexcept nogil:
    # A column that forgets within a few touches has no noise to average, so its step stays whole.
    fade = min(max(fade, <float>8 * column.shrink), <float>1)
    return column.change - fade * (column.rate * pull + (column.drift + column.shrink * column.change))


cdef inline float sparse_dot(
    const stored* x, const int32_t* indices, int64_t length, const Column* columns, int64_t stride
) noexcept nogil:
    cdef float even = 0, odd = 0
    cdef int64_t k = 0
    while k + 1 < length:
        even += <float>value_at(x, k) * columns[indices[k] * stride].change
        odd += <float>value_at(x, k + 1) * columns[indices[k + 1] * stride].change
        k += 2
    if k < length:
        even += <float>value_at(x, k) * columns[indices[k] * stride].change
    return even + odd


@cython.final
cdef class SparsePass(LocalPass):
    cdef Column* columns  # width × outputs
    cdef bint direct  # whether rows are used as stored, or are first copied to the two below
    cdef float* copied_values
    cdef int32_t* copied_indices  # starts with the shifted columns
    cdef int32_t* slots  # a column's place among the shifted ones, or −1
    cdef int64_t shifted
    cdef object _state

    def __init__(self, Sampler sampler, scales, shift, tilt, double intercept_rate):
        super().__init__(sampler, scales, shift, tilt, intercept_rate)
        cdef int64_t width = self.table.width, index, longest = 0
        cdef int i
        self.direct = shift is None and self.table.storage != CSR64
        for index in range(0 if self.direct else self.table.count):
            for i in range(self.table.windows[index].count):
                longest = max(longest, row_of(self.table, self.table.windows + index, i).length)
        shifted = np.zeros(0, np.int64) if shift is None else np.flatnonzero(shift)
        self.shifted = len(shifted)
        self._state = columns, values, indices, slots = (
            np.zeros((width, self.outputs, 4), np.float32),
            np.zeros(self.shifted + longest, np.float32),
            np.zeros(self.shifted + longest, np.int32),
            np.full(width if self.shifted else 0, -1, np.int32),
        )
        indices[: self.shifted], slots[shifted] = shifted, np.arange(self.shifted)
        self.columns = <Column*>writing(columns, "float32", 0)
        self.copied_values = <float*>writing(values, "float32", 0)
        self.copied_indices = <int32_t*>writing(indices, "int32", 0)
        self.slots = <int32_t*>writing(slots, "int32", 0)

    cdef void copy(self, Visit* visit, double tilt) noexcept nogil:
        """Point the visit at a float32 copy of its row, with every shifted column present."""
        cdef int64_t k, length = self.shifted
        cdef int32_t j
        cdef double x
        for k in range(self.shifted):
            self.copied_values[k] = -tilt * self.shift[self.copied_indices[k]]
        for k in range(visit.row.length):
            j, x = visit.row.indices[k], visit.scale * value_in(self.table, visit.row, k)
            if self.shifted and self.slots[j] >= 0:
                self.copied_values[self.slots[j]] = x - tilt * self.shift[j]
            else:
                self.copied_values[length], self.copied_indices[length] = x, j
                length += 1
        visit.row, visit.scale = Row(self.copied_values, self.copied_indices, length), 1

    cdef inline float norm_of(self, const stored* x, const Visit* visit) noexcept nogil:
        cdef float total = 0, value
        cdef int64_t k
        if stored is implicit and not self.scales:
            return visit.row.length * visit.scale * visit.scale
        for k in range(visit.row.length):
            value = visit.scale * <float>value_at(x, k)
            value *= self.scales[visit.row.indices[k]] if self.scales else 1
            total += value * value
        return total

    def measure(self, span):
        """Find the norms of the span's rows, and their tilts."""
        cdef int64_t start, stop, index, k
        start, stop = self.sampler.fit.matrix._span(span)
        cdef Visit visit
        cdef double tilt = 1, norm
        cdef int32_t j
        cdef int i
        with nogil:
            for index in range(start, stop):
                for i in range(self.table.windows[index].count):
                    visit = self.look_up(index * WINDOW + i)
                    if self.tilt:
                        tilt = 0
                        for k in range(visit.row.length):
                            j = visit.row.indices[k]
                            tilt += value_in(self.table, visit.row, k) * self.scales[j] * self.tilt[j]
                        self.tilts[visit.number] = tilt * visit.scale
                        tilt = self.tilts[visit.number]
                    if not self.direct:
                        self.copy(&visit, tilt)
                    if self.direct and self.table.storage == CSR_IMPLICIT:
                        norm = self.norm_of(<const implicit*>NULL, &visit)
                    else:
                        norm = self.norm_of(<const float*>visit.row.values, &visit)
                    self.sampler.records[visit.number].norm = norm + self.intercept_rate

    def count_touches(self, int64_t start, int64_t stop):
        """Before `begin`, and before the visits are mixed, while they are still in row order."""
        self.sampler.check(start, stop)
        cdef const int64_t* visits = self.sampler.visits
        cdef Column* columns = self.columns
        cdef int64_t m = start, k, visit, stride = self.outputs
        cdef float times
        cdef Row row
        with nogil:
            while m < stop:
                visit, times = max(visits[m], ~visits[m]), 0
                while m < stop and max(visits[m], ~visits[m]) == visit:
                    m, times = m + 1, times + <float>1
                row = row_of(self.table, self.table.windows + visit // WINDOW, visit % WINDOW)
                for k in range(row.length):
                    columns[row.indices[k] * stride].rate += times

    def begin(self, double step, gradient, intercept_gradient, double l2, l2_factors, damping, bounds):
        """`damping`·curvature stands in for the rows of other Workers, in columns seldom seen here."""
        cdef int64_t width = self.table.width, j, k, outputs = self.outputs
        self.reset(step, intercept_gradient, bounds)
        cdef const float* z = <const float*>reading(gradient, "float32", outputs * width)
        cdef const float* factors = <const float*>optional(l2_factors, "float32", width)
        cdef const float* elsewhere = <const float*>optional(damping, "float32", width)
        cdef float visits = self.sampler.count, curvature = self.sampler.curvature, penalty = l2
        cdef float touches, repeat, own, rate, shrink, drift, change
        with nogil:
            for k in range(self.shifted):
                self.columns[self.copied_indices[k] * outputs].rate = visits
            for j in range(width):
                touches = self.columns[j * outputs].rate
                repeat = visits / max(touches, <float>1)
                own = self.step * self.scales[j] * self.scales[j] if self.scales else self.step
                shrink = penalty * factors[j] if factors else penalty
                if elsewhere:
                    shrink += curvature * elsewhere[j] / (<float>1 + touches)
                rate = own / (<float>1 + own * shrink * repeat)
                for k in range(outputs):
                    drift = rate * repeat * z[k * width + j]
                    change = -drift if touches == 0 else 0
                    if self.bounds:
                        change = self.bounded(change, k, j)
                    self.columns[j * outputs + k] = Column(change, rate, drift, rate * repeat * shrink)

    cdef inline float bounded(self, float change, int64_t k, int64_t j) noexcept nogil:
        cdef const float* low = self.bounds + k * self.table.width + j
        return clamp(change, low[0], low[self.outputs * self.table.width])

    cdef inline void take_step(self, const stored* x, const Visit* visit) noexcept nogil:
        cdef const int32_t* indices = visit.row.indices
        cdef int64_t length = visit.row.length, k
        cdef float fade = self.fade()
        cdef float t = visit.scale * sparse_dot(x, indices, length, self.columns, 1)
        cdef float g = visit.scale * self.respond(visit, t, self.step * fade)
        cdef Column* columns = self.columns
        cdef Column* column
        if self.bounds:
            for k in range(length):
                column = columns + indices[k]
                column.change = self.bounded(touched(column, g * <float>value_at(x, k), fade), 0, indices[k])
        else:
            for k in range(length):
                column = columns + indices[k]
                column.change = touched(column, g * <float>value_at(x, k), fade)

    cdef inline void take_softmax_step(self, const stored* x, const Visit* visit) noexcept nogil:
        cdef const int32_t* indices = visit.row.indices
        cdef int64_t length = visit.row.length, k, output, outputs = self.outputs
        cdef float fade = self.fade(), value, change
        cdef Column* column
        for output in range(outputs):
            self.margins[output] = visit.scale * sparse_dot(x, indices, length, self.columns + output, outputs)
        self.respond_to_all(visit, self.step * fade)
        for k in range(length):
            column, value = self.columns + indices[k] * outputs, visit.scale * <float>value_at(x, k)
            for output in range(outputs):
                change = touched(column + output, self.margins[output] * value, fade)
                column[output].change = self.bounded(change, output, indices[k]) if self.bounds else change

    cdef void run_tile(self, const stored* like, Visit* visits, int count) noexcept nogil:
        cdef bint outgrows_cache = self.table.width * self.outputs > 1 << 15
        cdef const Row* ahead
        cdef int64_t k
        cdef int i
        for i in range(count):
            if i + 8 < count:
                ahead = &visits[i + 8].row
                for k in range(0, ahead.length + 15, 16):
                    prefetch(ahead.indices + k)
                    if stored is float:
                        prefetch(<const float*>ahead.values + k)
            if outgrows_cache and i + 3 < count:
                ahead = &visits[i + 3].row
                for k in range(ahead.length):
                    prefetch(self.columns + ahead.indices[k] * <int64_t>self.outputs)
            if not self.direct:
                self.copy(visits + i, self.tilts[visits[i].number] if self.tilt else 1)
            if self.outputs == 1:
                self.take_step(<const stored*>visits[i].row.values, visits + i)
            else:
                self.take_softmax_step(<const stored*>visits[i].row.values, visits + i)

    def run(self, int64_t start, int64_t stop):
        """Make a range of the visits. They are looked up a tile ahead, so that misses overlap."""
        self.sampler.check(start, stop)
        cdef Visit visits[TILE]
        cdef int count, i
        with nogil:
            while start < stop:
                count = min(stop - start, <int64_t>TILE)
                for i in range(count):
                    visits[i] = self.look_up(self.sampler.visits[start + i])
                if self.direct and self.table.storage == CSR_IMPLICIT:
                    self.run_tile(<const implicit*>NULL, visits, count)
                else:
                    self.run_tile(<const float*>NULL, visits, count)
                start += count

    def finish(self, double weight, out):
        """out = weight·δ, for the coefficients and then the intercepts."""
        cdef int64_t width = self.table.width, j, k, outputs = self.outputs
        cdef float* change = <float*>writing(out, "float32", outputs * (width + 1))
        cdef float factor = weight
        with nogil:
            for k in range(outputs):
                for j in range(width):
                    change[k * width + j] = factor * self.columns[j * outputs + k].change
                    self.columns[j * outputs + k].rate = 0
                change[outputs * width + k] = factor * self.intercepts[k]
