# The local pass over dense rows.

cdef inline void transform(
    const real* x, const Visit* visit, const float* shift, const float* scales, float* out
) noexcept nogil:
    cdef float scale = visit.scale, share = visit.mean_share
    cdef int64_t j
    for j in range(visit.row.length):
        out[j] = (scale * x[j] - share * shift[j]) * scales[j]


cdef extern from *:
    """
    /* How far a step may move a row's margin, over how far it has come. At 2 it would not decay. */
    #define LONGEST_THROW 1.9f
    """
    const float LONGEST_THROW


@cython.final
cdef class DensePass(LocalPass):
    cdef float step
    cdef bint direct  # whether x̃ is the stored row
    cdef float shrink  # negative if it differs from column to column
    cdef int64_t stride
    cdef float* copies  # two rows
    cdef float* shrinks
    cdef float* change  # outputs × stride, and then the gradient likewise
    cdef object _space, _scale_array

    def __init__(self, Sampler sampler, scales, shift, mean_projection, double intercept_rate):
        cdef const Table* table = &sampler.matrix.table
        is_plain = table.storage == DENSE32 and not table.scales
        self.direct = is_plain and scales is None and shift is None
        self._scale_array = np.ones(table.width, np.float32) if scales is None else scales
        shift = np.zeros(table.width, np.float32) if shift is None else shift
        super().__init__(sampler, self._scale_array, shift, mean_projection, intercept_rate)
        self.stride = (table.width + 15) // 16 * 16 + 16  # whole cache lines
        space = np.zeros((5 + 2 * self.outputs) * self.stride + 16, np.float32)
        start = -space.ctypes.data % 64 // 4
        space = space[start : start + space.size - 16].reshape(-1, self.stride)
        space[0, : table.width], space[1, : table.width] = self._scale_array, shift
        self.scales = <const float*>reading(space[0], "float32", 0)
        self.shift = <const float*>reading(space[1], "float32", 0)
        self._space = space[2:]
        self.copies = <float*>writing(self._space, "float32", 0)
        self.shrinks = self.copies + 2 * self.stride
        self.change = self.shrinks + self.stride

    cdef inline const float* load(self, const Visit* visit, float* out) noexcept nogil:
        if self.direct:
            return <const float*>visit.row.values
        if self.table.storage == DENSE32:
            transform(<const float*>visit.row.values, visit, self.shift, self.scales, out)
        else:
            transform(<const double*>visit.row.values, visit, self.shift, self.scales, out)
        return out

    def measure(self, span):
        """Find the norms of the span's rows, and their tᵢ."""
        cdef int64_t start, stop, index, width = self.table.width
        start, stop = self.sampler.matrix._span(span)
        pull_array = None if self._arrays[2] is None else self._arrays[2] * self._scale_array
        cdef const float* pull = <const float*>optional(pull_array, "float32", width)
        cdef const float* x
        cdef Visit visit
        cdef float norm
        cdef int i
        with nogil:
            for index in range(start, stop):
                for i in range(self.table.windows[index].count):
                    self.look_up(index * WINDOW + i, &visit)
                    if pull and self.table.storage == DENSE32:
                        x = <const float*>visit.row.values
                        visit.mean_share = dot_floats(x, pull, width) * visit.scale
                        self.mean_shares[visit.number] = visit.mean_share
                    elif pull:
                        visit.mean_share = 0
                        x = self.load(&visit, self.copies)
                        visit.mean_share = dot_floats(x, self.mean_projection, width)
                        self.mean_shares[visit.number] = visit.mean_share
                    x = self.load(&visit, self.copies)
                    norm = dot_floats(x, x, width)
                    self.sampler.records[visit.number].norm = norm + self.intercept_rate

    def begin(self, double step, z, z_intercept, double l2, l2_factors, bounds):
        cdef int64_t width = self.table.width, outputs = self.outputs
        scales = self._scale_array
        self.step = step
        self.reset(z_intercept, None if bounds is None else bounds / scales)
        self.shrink = l2 if self.direct and l2_factors is None else -1
        self._space[2, :width] = l2 * scales * scales * (1 if l2_factors is None else l2_factors)
        self._space[3 : 3 + outputs] = 0
        self._space[3 + outputs :, :width] = z * scales

    cdef inline float respond(self, const Visit* visit, float t, float step) noexcept nogil:
        """The weighted change of the row's slope, given x̃·δ. Also steps the intercept.

        A row may be more curved where it has moved to than where its step was chosen. The limit
        keeps such a step from throwing the row further than it came.
        """
        t += self.intercepts[0]
        cdef float limit = fabsf(t) * (LONGEST_THROW / (step * visit.record.norm + FLT_MIN))
        cdef float base, g = slope_change(self.kind, visit.record.anchor, t, &base)
        g = visit.record.gain * (g / base)
        if fabsf(g) > limit:  # rare, so a branch keeps the division off the critical path
            g = clamp(g, -limit, limit)
        self.intercepts[0] -= step * self.intercept_rate * (g + self.intercept_gradient[0])
        return g

    cdef inline void respond_to_all(self, const Visit* visit, float step) noexcept nogil:
        """`respond` for softmax, in place in `margins`."""
        cdef float limit = 0
        cdef float* t = self.margins
        cdef int k
        for k in range(self.outputs):
            t[k] += self.intercepts[k]
            limit = max(limit, fabsf(t[k]))
        limit *= LONGEST_THROW / (step * visit.record.norm + FLT_MIN)
        softmax_change(self.outputs, self.sampler.shares + visit.number * self.outputs, t)
        for k in range(self.outputs):
            t[k] = clamp(visit.record.gain * t[k], -limit, limit)
            self.intercepts[k] -= step * self.intercept_rate * (t[k] + self.intercept_gradient[k])

    cdef inline float bounded_sweep(self, Sweep s, int k) noexcept nogil:
        cdef int64_t width = self.table.width, j
        cdef const float* low = self.bounds + k * width
        cdef const float* high = low + self.outputs * width
        cdef float u
        for j in range(width * s.ahead_size // 64):
            prefetch(s.ahead[j & 3] + (j >> 2) * 64)
        for j in range(width):
            u = s.change[j]
            u -= s.step * (s.slope * s.row[j] + s.gradient[j] + s.shrinks[j] * u)
            s.change[j] = clamp(u, low[j], high[j])
        return dot_floats(s.change, s.next, width)

    cdef void run_tile(self, const Visit* visits, int count) noexcept nogil:
        """Each sweep takes a step, and also finds the next row's margin."""
        cdef int64_t width = self.table.width, quarter = width * value_size(self.table) // 4
        cdef bint fuses = self.table.storage == DENSE32 and not (self.direct or self.bounds)
        cdef const Visit* following
        cdef Sweep s
        cdef int m, k
        s.shrinks, s.shrink, s.shift, s.scales = self.shrinks, self.shrink, self.shift, self.scales
        s.next = <float*>self.load(visits, self.copies)
        for k in range(self.outputs):
            self.margins[k] = dot_floats(s.next, self.change + k * self.stride, width)
        for m in range(count):
            following = visits + min(m + 1, count - 1)
            s.step = self.step * self.fade()
            if self.outputs == 1:
                self.margins[0] = self.respond(visits + m, self.margins[0], s.step)
            else:
                self.respond_to_all(visits + m, s.step)
            s.row, s.next = s.next, self.copies + (~m & 1) * self.stride
            s.source, s.scale = <const float*>following.row.values, following.scale
            s.mean_share = following.mean_share
            for k in range(4):
                s.ahead[k] = <const char*>visits[min(m + 5 - k, count - 1)].row.values + k * quarter
            if not fuses:
                s.next = <float*>self.load(following, s.next)
            for k in range(self.outputs):
                s.change, s.slope = self.change + k * self.stride, self.margins[k]
                s.gradient = s.change + self.outputs * self.stride
                s.ahead_size = value_size(self.table) if k == 0 else 0
                if self.bounds:
                    self.margins[k] = self.bounded_sweep(s, k)
                elif fuses and k == 0:
                    self.margins[k] = step_and_dot(s, width, False, True)
                elif self.shrink >= 0:
                    self.margins[k] = step_and_dot(s, width, True, False)
                else:
                    self.margins[k] = step_and_dot(s, width, False, False)

    def run(self, int64_t start, int64_t stop):
        """Make the visits of a range of the sampler's runs."""
        self.sampler.check(start, stop)
        cdef Visit visits[TILE]
        with nogil:
            while start < stop:
                self.run_tile(visits, self.gather(&start, stop, visits))

    def finish(self, double weight, out):
        """out = weight·δ, for the coefficients and then the intercepts."""
        change = self._space[3 : 3 + self.outputs, : self.table.width] * self._scale_array
        out[: change.size] = weight * change.reshape(-1)
        out[change.size :] = weight * self._small[1]
