# Sparse rows with several outputs. A column's entries for all outputs lie side by side, so that a
# stored value costs a few neighbouring cache lines, and not one far line for each output.

cdef enum:
    MOST_SIDE_BY_SIDE = 1024
    COMING = 4  # how many values ahead a pass asks for a column's entries


cdef inline void fetch_all(const void* start, int64_t size) noexcept nogil:
    cdef int64_t at
    scalar_loop()  # GCC drops a function that does nothing but prefetch
    for at in range(0, size + 63, 64):
        prefetch(<const char*>start + at)


cdef inline void add_scaled(real* out, const real* x, real factor, int count) noexcept nogil:
    cdef int c
    for c in range(count):
        out[c] += factor * x[c]


cdef void class_products(
    const Table* table, const Window* window, const real* v, int outputs, double* out
) noexcept nogil:
    """out[c, i] = row i · v[:, c]. The rows of `out` are as long as the table."""
    cdef const int32_t* ahead = window.indices + min(window.lookahead, <int>COMING)
    cdef Row whole = Row(window.values, window.indices, 0)
    cdef double sums[MOST_SIDE_BY_SIDE]
    cdef const real* entries
    cdef double x
    cdef int64_t k
    cdef int i, c
    for i in range(window.count):
        memset(sums, 0, outputs * sizeof(double))
        for k in range(window.indptr[i], window.indptr[i + 1]):
            fetch_all(v + <int64_t>ahead[k] * outputs, outputs * sizeof(real))
            x, entries = value_in(table, whole, k), v + <int64_t>window.indices[k] * outputs
            for c in range(outputs):
                sums[c] += x * entries[c]
        x = scale_of(table, window.first + i)
        for c in range(outputs):
            out[c * table.rows + i] = x * sums[c]


cdef void class_accumulate(
    const Table* table, const Window* window, const double* slopes, int outputs, double* z
) noexcept nogil:
    """z[:, c] += Σ slopes[c, i] · row i. The rows of `slopes` are tiles."""
    cdef const int32_t* ahead = window.indices + min(window.lookahead, <int>COMING)
    cdef Row whole = Row(window.values, window.indices, 0)
    cdef double own[MOST_SIDE_BY_SIDE]
    cdef double scale
    cdef int64_t k
    cdef int i, c
    for i in range(window.count):
        scale = scale_of(table, window.first + i)
        for c in range(outputs):
            own[c] = scale * slopes[c * TILE + i]
        for k in range(window.indptr[i], window.indptr[i + 1]):
            fetch_all(z + <int64_t>ahead[k] * outputs, outputs * sizeof(double))
            add_scaled(
                z + <int64_t>window.indices[k] * outputs, own, value_in(table, whole, k), outputs
            )


cdef bint is_side_by_side(const Table* table, array) except -1:
    """Whether an array of outputs × columns is in Fortran's order, which only these loops take."""
    if array is None or array.flags.c_contiguous:
        return False
    if is_dense(table) or len(array) > MOST_SIDE_BY_SIDE:
        raise ValueError("only sparse rows, with few enough outputs, take them side by side")
    return True
