# The declarations of lanes.h, and one name for each of its pairs of functions.

cdef extern from "outputs/lanes.h" nogil:
    enum:
        OUTPUT_PADDING
    const double NO_CLASS
    ctypedef struct RowLoss:
        double loss
        double widest
    int lowest_bit "__builtin_ctz"(uint32_t bits)
    int count_bits "__builtin_popcount"(uint32_t bits)
    unsigned flush_subnormals()
    void restore_subnormals(unsigned before)
    void multiply_floats(
        const float*, int64_t, int64_t, int64_t, int64_t, const float*, float*, int64_t, bint
    )
    void multiply_doubles(
        const double*, int64_t, int64_t, int64_t, int64_t, const double*, double*, int64_t, bint
    )
    void gather_outputs_floats(const float*, const int32_t*, int64_t, const float*, int64_t, float*)
    void gather_outputs_doubles(
        const double*, const int32_t*, int64_t, const double*, int64_t, double*
    )
    void scatter_outputs_floats(
        const float*, const int32_t*, int64_t, const float*, int64_t, float*
    )
    void scatter_outputs_doubles(
        const double*, const int32_t*, int64_t, const double*, int64_t, double*
    )
    void centre_floats(const float*, const float*, int64_t, const float*, float*)
    void centre_doubles(const double*, const double*, int64_t, const double*, double*)
    void listed_dots_floats(const float*, int64_t, const float*, const int32_t*, int64_t, double*)
    void listed_dots_doubles(
        const double*, int64_t, const double*, const int32_t*, int64_t, double*
    )
    void listed_sums_floats(const float*, int64_t, const double*, const int32_t*, int64_t, float*)
    void listed_sums_doubles(
        const double*, int64_t, const double*, const int32_t*, int64_t, double*
    )
    RowLoss softmax_row_floats(float*, int64_t, int)
    RowLoss softmax_row_doubles(double*, int64_t, int)
    uint32_t drawn_floats(const float*, const float*, float, float)
    uint32_t drawn_doubles(const double*, const float*, float, float)


cdef inline double dot_reals(const real* a, const real* b, int64_t count) noexcept nogil:
    if real is float:
        return dot_floats(a, b, count)
    else:
        return dot_row(a, b, count, False)


cdef inline void* writing_reals(array, bint single, int64_t count) except? NULL:
    return NULL if array is None else writing(array, "float32" if single else "float64", count)


cdef struct Centres:
    const double* doubles
    const float* floats  # the same numbers


cdef Centres centres_of(const Table* table, tuple both) except *:
    cdef int64_t count = table.width * is_dense(table)
    return Centres(
        <const double*>reading(both[0], "float64", count),
        <const float*>reading(both[1], "float32", count),
    )


cdef inline void write_centred(
    const Table* table, Row row, double scale, Centres centres, const void* ahead, real* out
) noexcept nogil:
    """A dense row less the centres. `ahead` is a row that will be needed soon."""
    cdef int64_t j
    if real is float:
        if scale == 1 and table.storage == DENSE32:
            centre_floats(
                <const float*>row.values, centres.floats, row.length, <const float*>ahead, out
            )
            return
    elif scale == 1 and table.storage == DENSE64:
        centre_doubles(
            <const double*>row.values, centres.doubles, row.length, <const double*>ahead, out
        )
        return
    if table.storage == DENSE32:
        for j in range(row.length):
            out[j] = scale * (<const float*>row.values)[j] - centres.doubles[j]
    else:
        for j in range(row.length):
            out[j] = scale * (<const double*>row.values)[j] - centres.doubles[j]


def output_stride(int64_t outputs):
    """The length of a padded row. At a large power of two, rows would share cache sets."""
    cdef int64_t stride = (outputs + OUTPUT_PADDING - 1) // OUTPUT_PADDING * OUTPUT_PADDING
    return stride + OUTPUT_PADDING * (stride % 256 == 0)


NO_CLASS_SCORE = NO_CLASS
