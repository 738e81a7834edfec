# The L1 penalty's passes over whole vectors. A missing array of factors stands for ones.

def l1_terms(gradient, coef, l1_factors, l2_roots, rms, double drift, double l2, double l1):
    """For one output: what the duality gap needs of v = gradient − l2·l2_roots²·coef.

    Each vⱼ may be off by drift·rms[j]. This returns upper bounds on max |vⱼ|/l1_factors[j], on
    v·coef, and on Σ ((|vⱼ| − l1·l1_factors[j])₊ / l2_roots[j])².
    """
    cdef int64_t width = coef.size, j
    cdef const double* z = <const double*>reading(gradient, "float64", width)
    cdef const double* w = <const double*>reading(coef, "float64", width)
    cdef const double* factors = <const double*>optional(l1_factors, "float64", width)
    cdef const double* roots = <const double*>optional(l2_roots, "float64", width)
    cdef const double* spread = <const double*>optional(rms, "float64", width)
    cdef double largest = 0, inner = 0, lost = 0, excess = 0, factor = 1, root = 1, error = 0
    cdef double v, size, over
    with nogil:
        for j in range(width):
            if factors:
                factor = factors[j]
            if roots:
                root = roots[j]
            if spread:
                error = drift * spread[j]
            v = z[j] - l2 * root * root * w[j]
            size = (fabs(v) + error) / factor if factors else fabs(v) + error
            largest = max(largest, size)
            if size > l1:
                over = (size - l1) * (factor / root) if factor else (fabs(v) + error) / root
                excess += over * over
            if w[j] != 0:
                add_exactly(&inner, &lost, v * w[j] + error * fabs(w[j]))
    return largest, inner, excess


def free_entries(gradient, coef, l1_factors, double l1):
    """The flat positions of the coefficients that are not zero, or that l1 can't hold at zero."""
    cdef int64_t width = coef.shape[1], outputs = len(coef), j, k, count = 0
    found = np.empty(coef.size + 1, np.int64)
    cdef const double* z = <const double*>reading(gradient, "float64", coef.size)
    cdef const double* w = <const double*>reading(coef, "float64", coef.size)
    cdef const double* factors = <const double*>optional(l1_factors, "float64", width)
    cdef int64_t* out = <int64_t*>writing(found, "int64", 0)
    cdef double threshold
    with nogil:
        for k in range(0, outputs):
            for j in range(k * width, (k + 1) * width):
                threshold = l1 * factors[j - k * width] if factors else l1
                out[count] = j
                count += (w[j] != 0) | (fabs(z[j]) > threshold)
    return found[:count].copy()
