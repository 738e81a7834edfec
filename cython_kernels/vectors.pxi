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


def l1_terms(gradient, coef, scales, rms, double reach, double l2, double l1):
    """For one output: what the duality gap needs of v = gradient − l2·scales²·coef.

    Each vⱼ may be off by reach·rms[j]. In units of `scales`, this returns upper bounds on max |v|,
    on v·coef, and on Σ (|vⱼ| − l1)₊².
    """
    cdef int64_t width = coef.size, j
    cdef const double* z = <const double*>reading(gradient, "float64", width)
    cdef const double* w = <const double*>reading(coef, "float64", width)
    cdef const double* units = <const double*>optional(scales, "float64", width)
    cdef const double* spread = <const double*>optional(rms, "float64", width)
    cdef double largest = 0, inner = 0, lost = 0, excess = 0, unit = 1, v, error = 0, size
    with nogil:
        for j in range(width):
            if units:
                unit = units[j]
            if spread:
                error = reach * spread[j]
            v = z[j] - l2 * unit * unit * w[j]
            size = (fabs(v) + error) / unit if units else fabs(v) + error
            largest = max(largest, size)
            if size > l1:
                excess += (size - l1) * (size - l1)
            if w[j] != 0:
                add_exactly(&inner, &lost, v * w[j] + error * fabs(w[j]))
    return largest, inner, excess


def free_entries(gradient, coef, scales, double l1):
    """The flat positions of the coefficients that are not zero, or that l1 can't hold at zero."""
    cdef int64_t width = coef.shape[1], outputs = len(coef), j, k, count = 0
    found = np.empty(coef.size + 1, np.int64)
    cdef const double* z = <const double*>reading(gradient, "float64", coef.size)
    cdef const double* w = <const double*>reading(coef, "float64", coef.size)
    cdef const double* units = <const double*>optional(scales, "float64", width)
    cdef int64_t* out = <int64_t*>writing(found, "int64", 0)
    with nogil:
        for k in range(0, outputs):
            for j in range(k * width, (k + 1) * width):
                out[count] = j
                count += (w[j] != 0) | (fabs(z[j]) > (l1 * units[j - k * width] if units else l1))
    return found[:count].copy()
