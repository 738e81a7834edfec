# A round's arithmetic on vectors, for one thread's slice of its rank's columns.

cdef enum:  # the bits of a column's role in the sums
    OWNED = 1  # several ranks have it, and one counts it
    IN_NORM = 2


@cython.final
cdef class Slice:
    """Its vectors are outputs × the rank's columns. It works on those from `start` to `stop`."""

    cdef int64_t outputs, width, start, stop
    cdef const unsigned char* roles
    cdef const double* factors
    cdef const double* prior
    cdef object _arrays

    def __init__(self, int64_t outputs, roles, factors, prior, int64_t start, int64_t stop):
        """`factors` and `prior` are those of the l2 term."""
        self.outputs, self.width, self.start, self.stop = outputs, len(roles), start, stop
        if not 0 <= start <= stop <= self.width:
            raise ValueError("the slice is outside the columns")
        self.roles = <const unsigned char*>reading(roles, "uint8", self.width)
        self.factors = <const double*>optional(factors, "float64", self.width)
        self.prior = <const double*>optional(prior, "float64", outputs * self.width)
        self._arrays = roles, factors, prior

    cdef double* vector(self, array) except? NULL:
        return <double*>writing(array, "float64", self.outputs * self.width)

    cdef inline void weigh(self, int64_t first, int count, unaliased out) noexcept nogil:
        """Each column's factor in the l2 term, or 0 if another rank counts it."""
        cdef const unsigned char* roles = self.roles + first
        cdef int j
        for j in range(count):
            out[j] = roles[j] & OWNED
        for j in range(count if self.factors else 0):
            out[j] *= self.factors[first + j]

    cdef inline const double* apart(
        self, const double* w, int64_t at, int count, unaliased scratch
    ) noexcept nogil:
        """The coefficients less the prior's."""
        if not self.prior:
            return w + at
        cdef int j
        for j in range(count):
            scratch[j] = w[at + j] - self.prior[at + j]
        return scratch

    def finish_gradient(self, sums, double scale, coef, double l2):
        """Make `sums` into z. Returns Σ z²/factors over those `IN_NORM`, and Σ factors·w²."""
        cdef double* z = self.vector(sums)
        cdef const double* w = self.vector(coef)
        cdef const double* apart
        cdef const unsigned char* roles
        cdef double weights[CHUNK]
        cdef double scratch[CHUNK]
        cdef double weighed[CHUNK]
        cdef double norm = 0, square = 0, lost = 0
        cdef int64_t first = self.start, at, k
        cdef int count, j
        with nogil:
            while first < self.stop:
                count, roles = min(self.stop - first, <int64_t>CHUNK), self.roles + first
                self.weigh(first, count, weights)
                for k in range(self.outputs):
                    at = k * self.width + first
                    apart = self.apart(w, at, count, scratch)
                    for j in range(count):
                        weighed[j] = weights[j] * apart[j]
                    add_exactly(&square, &lost, dot_row(weighed, apart, count, False))
                    if self.factors:
                        for j in range(count):
                            weighed[j] = self.factors[first + j] * apart[j]
                        apart = weighed
                    for j in range(count):
                        z[at + j] = scale * z[at + j] + l2 * apart[j]
                    for j in range(count):
                        weighed[j] = z[at + j] * (roles[j] == OWNED + IN_NORM)
                    for j in range(count if self.factors else 0):
                        weighed[j] /= self.factors[first + j]
                    norm += dot_row(weighed, z + at, count, False)
                first += count
        return norm, square

    def step_products(self, coef, direction, previous):
        """As the function of that name, for a direction in float32."""
        cdef const double* w = self.vector(coef)
        cdef const double* p = self.vector(previous)
        cdef const float* d = <const float*>reading(direction, "float32", self.outputs * self.width)
        cdef double weights[CHUNK]
        cdef double scratch[CHUNK]
        cdef double wide[CHUNK]
        cdef double totals[10]
        cdef int64_t first = self.start, at, k
        cdef int count, j
        memset(totals, 0, sizeof(totals))
        with nogil:
            while first < self.stop:
                count = min(self.stop - first, <int64_t>CHUNK)
                self.weigh(first, count, weights)
                for k in range(self.outputs):
                    at = k * self.width + first
                    for j in range(count):
                        wide[j] = d[at + j]
                    add_products(
                        self.apart(w, at, count, scratch), wide, p + at, weights, count, totals
                    )
                first += count
        return [totals[k] for k in range(5)]

    def take_step(self, coef, double along, direction, double back, previous, reached):
        """previous ← along·direction + back·previous, and reached ← coef + that."""
        cdef const double* w = self.vector(coef)
        cdef const float* d = <const float*>reading(direction, "float32", self.outputs * self.width)
        cdef unaliased p = self.vector(previous)
        cdef unaliased after = self.vector(reached)
        cdef int64_t j, k
        with nogil:
            for k in range(self.outputs):
                for j in range(k * self.width + self.start, k * self.width + self.stop):
                    p[j] = along * d[j] + back * p[j]
                    after[j] = w[j] + p[j]

    def relax(self, coef, gradient, change, eases, start):
        """For one output, between two sweeps of the dual. `gradient` is z/l2 at `coef`.

        With the sweep's `change` of that, both first move on. `start` becomes the coefficients that
        the next sweep starts from. Returns Σ gradient²/factors.
        """
        cdef unaliased w = self.vector(coef)
        cdef unaliased u = self.vector(gradient)
        cdef unaliased out = self.vector(start)
        cdef const double* ease = self.vector(eases)
        cdef const double* more = <const double*>optional(change, "float64", self.width)
        cdef const double* factors = self.factors
        cdef double weighed[CHUNK]
        cdef double norm = 0, step
        cdef int64_t first = self.start, j, stop
        with nogil:
            while first < self.stop:
                stop = min(self.stop, first + CHUNK)
                for j in range(first, stop if more else first):
                    step = -(u[j] + more[j]) * ease[j]
                    w[j] += step
                    u[j] += more[j] + (factors[j] * step if factors else step)
                for j in range(first, stop):
                    out[j] = w[j] - u[j] * ease[j]
                    weighed[j - first] = u[j] * (self.roles[j] & OWNED)
                for j in range(first, stop if factors else first):
                    weighed[j - first] /= factors[j]
                norm += dot_row(weighed, u + first, stop - first, False)
                first = stop
        return norm
