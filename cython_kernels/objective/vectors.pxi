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


def step_products(coef, direction, previous, factors):
    """With w, d and p for those three: d·w, p·w, d·d, p·p and d·p, weighted by column."""
    cdef int64_t width = coef.shape[1], size = coef.size, start = 0, count, j
    cdef const double* w = <const double*>reading(coef, "float64", size)
    cdef const double* d = <const double*>reading(direction, "float64", size)
    cdef const double* p = <const double*>reading(previous, "float64", size)
    cdef const double* weights = <const double*>optional(factors, "float64", width)
    cdef double weighed[2 * CHUNK]
    cdef double totals[5]
    cdef double lost[5]
    cdef const double* lefts[2]
    cdef int k
    for k in range(5):
        totals[k] = lost[k] = 0
    with nogil:
        while start < size:
            count = min(width - start % width, <int64_t>CHUNK)
            lefts[0], lefts[1] = d + start, p + start
            for k in range(2 if weights else 0):
                for j in range(count):
                    weighed[k * CHUNK + j] = weights[start % width + j] * lefts[k][j]
                lefts[k] = weighed + k * CHUNK
            add_exactly(totals, lost, dot_row(lefts[0], w + start, count, False))
            add_exactly(totals + 1, lost + 1, dot_row(lefts[1], w + start, count, False))
            add_exactly(totals + 2, lost + 2, dot_row(lefts[0], d + start, count, False))
            add_exactly(totals + 3, lost + 3, dot_row(lefts[1], p + start, count, False))
            add_exactly(totals + 4, lost + 4, dot_row(lefts[1], d + start, count, False))
            start += count
    return totals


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
