# Vectors that have some of the columns for each output, and conjugate gradients' loops on them.

cdef inline void add_reals(
    real* out, real keep, const real* x, real factor, int64_t count
) noexcept nogil:
    cdef int64_t j
    for j in range(count):
        out[j] = keep * out[j] + factor * x[j]


cdef inline double curve_segment(
    real* product, const real* ridge, const real* x, int64_t count
) noexcept nogil:
    cdef int64_t j
    for j in range(count):
        product[j] += ridge[j] * x[j]
    return dot_reals(product, x, count)


cdef inline double gap_of(const real* x, const real* ridge, int64_t count) noexcept nogil:
    cdef real shares[CHUNK]
    cdef int64_t start = 0, j, size
    cdef double total = 0
    while start < count:
        size = min(count - start, <int64_t>CHUNK)
        for j in range(size):
            shares[j] = x[start + j] / ridge[start + j]
        total += dot_reals(<const real*>shares, x + start, size)
        start += size
    return total


cdef inline void precondition_segment(
    real* out, const real* residual, const real* means, const real* rates, int64_t count
) noexcept nogil:
    cdef real first = residual[0]
    cdef int64_t j
    for j in range(count):
        out[j] = (residual[j] - first * means[j]) * rates[j]
    out[0] -= dot_reals(out, means, count)


cdef inline void level_columns(
    real* x, const int32_t* columns, int64_t size, const double* shares, double* sums, int64_t width
) noexcept nogil:
    cdef int64_t j
    for j in range(size):
        scalar_loop()
        sums[columns[j]] += x[j]
    for j in range(width):
        sums[j] *= shares[j]
    for j in range(size):
        scalar_loop()
        x[j] -= sums[columns[j]]


@cython.final
cdef class Segments:
    """Output k has the entries from starts[k] to starts[k + 1]. The first is its intercept's.

    `columns` has each entry's column plus 1, or is None where every output has all of `width`.
    The vectors of one call are all float32 or all float64.
    """

    cdef const int64_t* first
    cdef const int32_t* column
    cdef readonly int64_t outputs, size, width
    cdef readonly object starts, columns

    def __init__(self, int64_t outputs, int64_t width, marks=None):
        """`marks` has a bit for each output and column, as `marks_for` lays them."""
        cdef int64_t k, word, count = 0, words = marks_for(0, width).shape[1]
        self.outputs, self.width, self.columns = outputs, width, None
        self.starts = np.arange(outputs + 1) * (width + 1)
        cdef int64_t* starts = <int64_t*>writing(self.starts, "int64", 0)
        self.first, self.size = starts, starts[outputs]
        if marks is None:
            return
        cdef const uint32_t* bits = <const uint32_t*>reading(marks, "uint32", outputs * words)
        cdef uint32_t left
        self.size = outputs
        for word in range(outputs * words):
            self.size += count_bits(bits[word])
        self.columns = np.empty(self.size, np.int32)
        cdef int32_t* out = <int32_t*>writing(self.columns, "int32", 0)
        with nogil:
            for k in range(outputs):
                out[count] = 0
                count += 1
                for word in range(words):
                    left = bits[k * words + word]
                    while left:
                        out[count], left = 1 + 32 * word + lowest_bit(left), left & (left - 1)
                        count += 1
                starts[k + 1] = count
        self.column = out
        if self.size and self.columns.max() > width:
            raise ValueError("a mark is outside the columns")

    cdef inline int64_t column_of(self, int64_t k, int64_t j) noexcept nogil:
        return self.column[j] if self.column else j - self.first[k]

    def take(self, coef, intercept, out):
        """From a float64 model of outputs × columns, or of one row that stands for all."""
        cdef bint single = out.dtype == "float32"
        cdef int64_t k, j, step = self.width * (len(coef) > 1)
        cdef const double* w = <const double*>reading(
            coef, "float64", self.width + step * (self.outputs - 1)
        )
        cdef void* found = writing_reals(out, single, self.size)
        cdef double value
        with nogil:
            for k in range(self.outputs):
                for j in range(self.first[k] + 1, self.first[k + 1]):
                    value = w[k * step + self.column_of(k, j) - 1]
                    if single:
                        (<float*>found)[j] = value
                    else:
                        (<double*>found)[j] = value
        out[self.starts[:self.outputs]] = intercept
        return out

    def step(self, coef, vector, out):
        """On its entries but the intercepts: out = coef + vector."""
        cdef bint single = vector.dtype == "float32"
        cdef const void* x = reading_reals(vector, single, self.size)
        cdef const double* w = <const double*>reading(coef, "float64", self.outputs * self.width)
        cdef double* found = <double*>writing(out, "float64", self.outputs * self.width)
        cdef int64_t k, j, place
        with nogil:
            for k in range(self.outputs):
                for j in range(self.first[k] + 1, self.first[k + 1]):
                    place = k * self.width + self.column_of(k, j) - 1
                    found[place] = w[place] + element(x, j, single)

    def dots(self, a, b):
        """For each output."""
        cdef bint single = a.dtype == "float32"
        cdef const void* x = reading_reals(a, single, self.size)
        cdef const void* y = reading_reals(b, single, self.size)
        found = np.empty(self.outputs)
        cdef double* out = <double*>writing(found, "float64", 0)
        cdef int64_t k, at, count
        with nogil:
            for k in range(self.outputs):
                at, count = self.first[k], self.first[k + 1] - self.first[k]
                if single:
                    out[k] = dot_reals(<const float*>x + at, <const float*>y + at, count)
                else:
                    out[k] = dot_reals(<const double*>x + at, <const double*>y + at, count)
        return found

    def gaps(self, residual, ridge):
        """Each output's Σ residual²/ridge, less the intercept's."""
        cdef bint single = residual.dtype == "float32"
        cdef const void* x = reading_reals(residual, single, self.size)
        cdef const void* r = reading_reals(ridge, single, self.size)
        found = np.empty(self.outputs)
        cdef double* out = <double*>writing(found, "float64", 0)
        cdef int64_t k, at, count
        with nogil:
            for k in range(self.outputs):
                at, count = self.first[k] + 1, self.first[k + 1] - self.first[k] - 1
                if single:
                    out[k] = gap_of(<const float*>x + at, <const float*>r + at, count)
                else:
                    out[k] = gap_of(<const double*>x + at, <const double*>r + at, count)
        return found

    def add(self, out, keeps, factors, vector):
        """out = keep·out + factor·vector, with a keep and a factor for each output."""
        cdef bint single = out.dtype == "float32"
        cdef void* z = writing_reals(out, single, self.size)
        cdef const void* x = reading_reals(vector, single, self.size)
        cdef const double* keep = <const double*>reading(keeps, "float64", self.outputs)
        cdef const double* factor = <const double*>reading(factors, "float64", self.outputs)
        cdef int64_t k, at, count
        with nogil:
            for k in range(self.outputs):
                at, count = self.first[k], self.first[k + 1] - self.first[k]
                if keep[k] == 1 and factor[k] == 0:
                    continue
                if single:
                    add_reals(
                        <float*>z + at, <float>keep[k], <const float*>x + at, <float>factor[k],
                        count,
                    )
                else:
                    add_reals(<double*>z + at, keep[k], <const double*>x + at, factor[k], count)

    def curve(self, product, ridge, vector):
        """product += ridge·vector. Returns each output's product·vector."""
        cdef bint single = product.dtype == "float32"
        cdef void* z = writing_reals(product, single, self.size)
        cdef const void* r = reading_reals(ridge, single, self.size)
        cdef const void* x = reading_reals(vector, single, self.size)
        found = np.empty(self.outputs)
        cdef double* out = <double*>writing(found, "float64", 0)
        cdef int64_t k, at, count
        with nogil:
            for k in range(self.outputs):
                at, count = self.first[k], self.first[k + 1] - self.first[k]
                if single:
                    out[k] = curve_segment(
                        <float*>z + at, <const float*>r + at, <const float*>x + at, count
                    )
                else:
                    out[k] = curve_segment(
                        <double*>z + at, <const double*>r + at, <const double*>x + at, count
                    )
        return found

    def precondition(self, residual, means, rates, out):
        """By the `rates`, on columns less each output's own `means`. Intercepts' means are 0."""
        cdef bint single = out.dtype == "float32"
        cdef void* z = writing_reals(out, single, self.size)
        cdef const void* r = reading_reals(residual, single, self.size)
        cdef const void* m = reading_reals(means, single, self.size)
        cdef const void* d = reading_reals(rates, single, self.size)
        cdef int64_t k, at, count
        with nogil:
            for k in range(self.outputs):
                at, count = self.first[k], self.first[k + 1] - self.first[k]
                if single:
                    precondition_segment(
                        <float*>z + at, <const float*>r + at, <const float*>m + at,
                        <const float*>d + at, count,
                    )
                else:
                    precondition_segment(
                        <double*>z + at, <const double*>r + at, <const double*>m + at,
                        <const double*>d + at, count,
                    )

    def level(self, vector, shares):
        """Take from each entry its column's sum, times that column's share."""
        cdef bint single = vector.dtype == "float32"
        if self.columns is None:
            rows = vector.reshape(self.outputs, -1)
            rows -= (rows.sum(axis=0) * shares).astype(vector.dtype)
            return
        cdef void* x = writing_reals(vector, single, self.size)
        cdef const double* share = <const double*>reading(shares, "float64", self.width + 1)
        scratch = np.zeros(self.width + 1)
        cdef double* sums = <double*>writing(scratch, "float64", 0)
        with nogil:
            if single:
                level_columns(<float*>x, self.column, self.size, share, sums, self.width + 1)
            else:
                level_columns(<double*>x, self.column, self.size, share, sums, self.width + 1)


def marks_for(int64_t outputs, int64_t width):
    """Room for a bit for each output and column. The lowest bit of a word comes first."""
    return np.zeros((outputs, (width + 31) // 32), np.uint32)


def step_alone(coef, apart, gradient, ridge, sizes):
    """Each coefficient after its own Newton step, where no row of that class has its column.

    The loss's curvature there is about its gradient times the size of the column's values.
    `apart` is the model less its prior.
    """
    cdef int64_t outputs = len(coef), width = coef.shape[1], k, j
    reached = np.empty(coef.shape)
    cdef const double* w = <const double*>reading(coef, "float64", coef.size)
    cdef const double* a = <const double*>reading(apart, "float64", coef.size)
    cdef const double* z = <const double*>reading(gradient, "float64", coef.size)
    cdef const double* r = <const double*>reading(ridge, "float64", width)
    cdef const double* x = <const double*>reading(sizes, "float64", width)
    cdef unaliased out = <double*>writing(reached, "float64", 0)
    with nogil:
        for k in range(0, outputs):
            for j in range(width):
                out[j] = w[j] - z[j] / (r[j] + fabs(z[j] - r[j] * a[j]) * x[j])
            out, w, a, z = out + width, w + width, a + width, z + width
    return reached
