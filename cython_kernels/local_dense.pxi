# The local pass over dense rows.

cdef inline void transform(
    const real* x, float scale, const float* shift, float tilt, const float* scales, int64_t width,
    float* out,
) noexcept nogil:
    cdef int64_t j
    for j in range(width):
        out[j] = (scale * x[j] - tilt * shift[j]) * scales[j]


@cython.final
cdef class DensePass(LocalPass):
    cdef bint direct  # whether x̃ is the stored row
    cdef float shrink
    cdef int64_t stride
    cdef float* copies  # two rows
    cdef float* shrinks
    cdef float* change  # outputs × stride, and then the gradient likewise
    cdef object _space, _scale_array

    def __init__(self, Sampler sampler, scales, shift, tilt, double intercept_rate):
        cdef const Table* table = &sampler.fit.matrix.table
        self.direct = scales is None and shift is None and table.storage == DENSE32 and not table.scales
        self._scale_array = np.ones(table.width, np.float32) if scales is None else scales
        shift = np.zeros(table.width, np.float32) if shift is None else shift
        super().__init__(sampler, self._scale_array, shift, tilt, intercept_rate)
        self.stride = (table.width + 15) // 16 * 16 + 16  # whole cache lines
        space = np.zeros((3 + 2 * self.outputs) * self.stride + 16, np.float32)
        start = -space.ctypes.data % 64 // 4
        self._space = space[start : start + space.size - 16].reshape(-1, self.stride)
        self.copies = <float*>writing(self._space, "float32", 0)
        self.shrinks = self.copies + 2 * self.stride
        self.change = self.shrinks + self.stride

    cdef inline const float* load(self, const Visit* visit, float tilt, float* out) noexcept nogil:
        cdef const void* x = visit.row.values
        if self.direct:
            return <const float*>x
        if self.table.storage == DENSE32:
            transform(<const float*>x, visit.scale, self.shift, tilt, self.scales, self.table.width, out)
        else:
            transform(<const double*>x, visit.scale, self.shift, tilt, self.scales, self.table.width, out)
        return out

    cdef inline float tilt_of(self, const Visit* visit) noexcept nogil:
        return self.tilts[visit.number] if self.tilt else 1

    def measure(self, span):
        """Find the norms of the span's rows, and their tilts."""
        cdef int64_t start, stop, index, width = self.table.width
        start, stop = self.sampler.fit.matrix._span(span)
        cdef const float* x
        cdef Visit visit
        cdef int i
        with nogil:
            for index in range(start, stop):
                for i in range(self.table.windows[index].count):
                    visit = self.look_up(index * WINDOW + i)
                    if self.tilt:
                        x = self.load(&visit, 0, self.copies)
                        self.tilts[visit.number] = dot_floats(x, self.tilt, width)
                    x = self.load(&visit, self.tilt_of(&visit), self.copies)
                    self.sampler.records[visit.number].norm = dot_floats(x, x, width) + self.intercept_rate

    def count_touches(self, int64_t start, int64_t stop):
        """Every visit touches every column."""

    def begin(self, double step, gradient, intercept_gradient, double l2, l2_factors, damping, bounds):
        cdef int64_t width = self.table.width, outputs = self.outputs
        scales = self._scale_array
        self.reset(step, intercept_gradient, None if bounds is None else bounds / scales)
        self.shrink = l2 if self.direct and l2_factors is None else -1
        self._space[2, :width] = l2 * scales * scales * (1 if l2_factors is None else l2_factors)
        self._space[3 : 3 + outputs] = 0
        self._space[3 + outputs :, :width] = gradient * scales

    cdef inline float sweep(
        self, int k, const float* x, float g, float step, const float* following, const char* ahead
    ) noexcept nogil:
        cdef int64_t width = self.table.width, j
        cdef float* u = self.change + k * self.stride
        cdef const float* z = u + self.outputs * self.stride
        cdef const float* low = self.bounds + k * width
        cdef const float* high = low + self.outputs * width
        cdef const float* shrinks = self.shrinks
        cdef int size = value_size(self.table) if k == 0 else 0
        if self.bounds:
            for j in range(width):
                u[j] = clamp(u[j] - step * (g * x[j] + z[j] + shrinks[j] * u[j]), low[j], high[j])
            return dot_floats(u, following, width)
        if self.shrink >= 0:
            return step_and_dot(u, x, g, z, NULL, self.shrink, step, following, ahead, size, width)
        return step_and_dot(u, x, g, z, shrinks, 0, step, following, ahead, size, width)

    def run(self, int64_t start, int64_t stop):
        """Make a range of the visits. Each sweep also finds the next row's margin."""
        self.sampler.check(start, stop)
        if start == stop:
            return
        cdef const int64_t* visits = self.sampler.visits
        cdef Visit visit = self.look_up(visits[start]), ahead
        cdef Visit following = self.look_up(visits[min(start + 1, stop - 1)])
        cdef const float* x
        cdef const float* x_following
        cdef float step
        cdef int64_t m
        cdef int k
        with nogil:
            x = self.load(&visit, self.tilt_of(&visit), self.copies + (start & 1) * self.stride)
            for k in range(self.outputs):
                self.margins[k] = dot_floats(x, self.change + k * self.stride, self.table.width)
            for m in range(start, stop):
                ahead = self.look_up(visits[min(m + 2, stop - 1)])
                step = self.step * self.fade()
                if self.outputs == 1:
                    self.margins[0] = self.respond(&visit, self.margins[0], step)
                else:
                    self.respond_to_all(&visit, step)
                x_following = self.load(
                    &following, self.tilt_of(&following), self.copies + (~m & 1) * self.stride
                )
                for k in range(self.outputs):
                    self.margins[k] = self.sweep(
                        k, x, self.margins[k], step, x_following, <const char*>ahead.row.values
                    )
                visit, following, x = following, ahead, x_following

    def finish(self, double weight, out):
        """out = weight·δ, for the coefficients and then the intercepts."""
        change = self._space[3 : 3 + self.outputs, : self.table.width] * self._scale_array
        out[: change.size] = weight * change.reshape(-1)
        out[change.size :] = weight * self._small[1]
