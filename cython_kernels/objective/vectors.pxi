# The Master's arithmetic on whole vectors: no temporaries, and no BLAS threads.

cdef enum:
    CHUNK = 512  # entries of a few vectors that fit the nearest cache together


def dot(a, b):
    cdef int64_t size = a.size, start = 0
    cdef const double* x = <const double*>reading(a, "float64", size)
    cdef const double* y = <const double*>reading(b, "float64", size)
    cdef double total = 0, lost = 0, part
    with nogil:
        while start < size:
            part = dot_row(x + start, y + start, min(size - start, 1024), False)
            add_exactly(&total, &lost, part)
            start += 1024
    return total


def combine(out, double a, first, double b, second):
    """out = a·first + b·second. `out` may be one of the two."""
    cdef int64_t size = out.size, j
    cdef double* z = <double*>writing(out, "float64", size)
    cdef const double* x = <const double*>reading(first, "float64", size)
    cdef const double* y = <const double*>reading(second, "float64", size)
    with nogil:
        for j in range(size):
            z[j] = a * x[j] + b * y[j]


cdef void add_products(
    const double* w, const double* d, const double* p, const double* weights, int count,
    double* totals,
) noexcept nogil:
    """A chunk's terms of `step_products`. `totals` has the five sums, and then what they lost."""
    cdef double weighed[2 * CHUNK]
    cdef const double* lefts[2]
    cdef int j, k
    lefts[0], lefts[1] = d, p
    for k in range(2 if weights else 0):
        for j in range(count):
            weighed[k * CHUNK + j] = weights[j] * lefts[k][j]
        lefts[k] = weighed + k * CHUNK
    add_exactly(totals, totals + 5, dot_row(lefts[0], w, count, False))
    add_exactly(totals + 1, totals + 6, dot_row(lefts[1], w, count, False))
    add_exactly(totals + 2, totals + 7, dot_row(lefts[0], d, count, False))
    add_exactly(totals + 3, totals + 8, dot_row(lefts[1], p, count, False))
    add_exactly(totals + 4, totals + 9, dot_row(lefts[1], d, count, False))


def step_products(coef, direction, previous, factors):
    """With w, d and p for those three: d·w, p·w, d·d, p·p and d·p, weighted by column."""
    cdef int64_t width = coef.shape[1], size = coef.size, start = 0, count, k
    cdef const double* w = <const double*>reading(coef, "float64", size)
    cdef const double* d = <const double*>reading(direction, "float64", size)
    cdef const double* p = <const double*>reading(previous, "float64", size)
    cdef const double* weights = <const double*>optional(factors, "float64", width)
    cdef double totals[10]
    memset(totals, 0, sizeof(totals))
    with nogil:
        while start < size:
            count = min(width - start % width, <int64_t>CHUNK)
            add_products(
                w + start, d + start, p + start, weights + start % width if weights else weights,
                count, totals,
            )
            start += count
    return [totals[k] for k in range(5)]


def take_step(coef, double along, direction, double back, previous):
    """(coef + step, step), where the step is along·direction + back·previous."""
    cdef int64_t size = coef.size, j
    reached, step = np.empty(coef.shape), np.empty(coef.shape)
    cdef const double* w = <const double*>reading(coef, "float64", size)
    cdef const double* d = <const double*>reading(direction, "float64", size)
    cdef const double* p = <const double*>reading(previous, "float64", size)
    cdef unaliased after = <double*>writing(reached, "float64", size)
    cdef unaliased change = <double*>writing(step, "float64", size)
    with nogil:
        for j in range(size):
            change[j] = along * d[j] + back * p[j]
            after[j] = w[j] + change[j]
    return reached, step
