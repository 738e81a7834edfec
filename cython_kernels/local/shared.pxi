# What the dense and the sparse local pass of the default method share.
#
# The pass sees row i as x̃ = scales∘(x − tᵢ·shift): tᵢ = (scales∘x)·mean_projection, or else 1.
# It works in float32, since it only proposes a direction. Its step falls linearly to zero, which
# damps the noise as averaging the iterates would, at no cost.

cdef struct Visit:
    Row row
    Record record
    int64_t number
    float scale
    float mean_share  # tᵢ


cdef class LocalPass:
    cdef Sampler sampler
    cdef const Table* table
    cdef int outputs
    cdef LossKind kind
    cdef const float* scales
    cdef const float* shift
    cdef const float* mean_projection
    cdef float* mean_shares
    cdef float intercept_rate
    cdef float per_visit
    cdef int64_t left
    cdef float* margins  # by output: x̃·δ, and then the slope's change
    cdef float* before  # by output: x̃·δ, once `margins` has the slopes
    cdef float* intercepts  # by output: δ of the intercept
    cdef float* intercept_gradient
    cdef const float* bounds  # lowest δ, outputs × width, and then highest
    cdef object _arrays, _small, _bounds

    def __init__(self, Sampler sampler, scales, shift, mean_projection, double intercept_rate):
        self.sampler, self.table = sampler, &sampler.matrix.table
        self.outputs, self.kind = sampler.fit.loss.outputs, sampler.fit.loss.kind
        self.intercept_rate = intercept_rate
        mean_shares = np.zeros(0 if mean_projection is None else self.table.rows, np.float32)
        self._arrays = scales, shift, mean_projection, mean_shares
        self._small = np.zeros((4, self.outputs), np.float32)
        self.scales = <const float*>optional(scales, "float32", self.table.width)
        self.shift = <const float*>optional(shift, "float32", self.table.width)
        self.mean_projection = <const float*>optional(mean_projection, "float32", self.table.width)
        self.mean_shares = <float*>writing(mean_shares, "float32", 0)
        self.margins = <float*>writing(self._small, "float32", 0)
        self.intercepts = self.margins + self.outputs
        self.intercept_gradient = self.intercepts + self.outputs
        self.before = self.intercept_gradient + self.outputs

    @cython.final
    cdef inline void look_up(self, uint64_t visit, Visit* found) noexcept nogil:
        cdef const Window* window = self.table.windows + visit // WINDOW
        cdef int64_t number = window.first + visit % WINDOW
        cdef Row row = row_of(self.table, window, visit % WINDOW)
        found.row.values, found.row.indices, found.row.length = row.values, row.indices, row.length
        found.record, found.scale = self.sampler.records[number], scale_of(self.table, number)
        found.number = number
        found.mean_share = self.mean_shares[number] if self.mean_projection else 1

    @cython.final
    cdef inline void fetch_runs(self, int64_t run, int64_t stop) noexcept nogil:
        """Ask for the list of the run after the next, and for what the next one lists."""
        cdef int64_t length = self.sampler.run_length, k
        cdef const int64_t* listed = self.sampler.visits + self.sampler.runs[min(run + 2, stop - 1)]
        cdef const Window* window
        scalar_loop()  # GCC drops a function that does nothing but prefetch
        for k in range(0, length, 8):
            prefetch(listed + k)
        listed = self.sampler.visits + self.sampler.runs[min(run + 1, stop - 1)]
        for k in range(0, length, 2):
            if listed[k] >= 0:
                window = self.table.windows + listed[k] // WINDOW
                prefetch(self.sampler.records + window.first + listed[k] % WINDOW)
                prefetch(window.indptr + listed[k] % WINDOW if window.indptr else NULL)

    cdef int gather(self, int64_t* run, int64_t stop, Visit* visits) noexcept nogil:
        """Look up as many runs as fill a tile, all at once, so that the cache misses overlap."""
        cdef int64_t length = self.sampler.run_length, k
        cdef const int64_t* listed
        cdef int count = 0
        while run[0] < stop and count + length <= TILE:
            self.fetch_runs(run[0], stop)
            listed = self.sampler.visits + self.sampler.runs[run[0]]
            run[0] += 1
            for k in range(length):
                if listed[k] >= 0:
                    self.look_up(listed[k], visits + count)
                    count += 1
        return count

    cdef int reset(self, intercept_gradient, bounds) except -1:
        self.left, self._bounds = self.sampler.count, bounds
        self.per_visit = 1. / max(self.left, 1)
        self.bounds = <const float*>optional(bounds, "float32", 2 * self.outputs * self.table.width)
        self._small[1], self._small[2] = 0, intercept_gradient
        return 0

    cdef inline float fade(self) noexcept nogil:
        """The fraction of the step that the next visit takes."""
        self.left -= 1
        return <float>(self.left + 1) * self.per_visit
