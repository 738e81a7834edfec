# The Master's arithmetic on whole vectors: no temporaries, and no BLAS threads.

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
