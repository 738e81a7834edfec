# The passes that describe the rows and columns, once, before the first round.

def count_columns(indices, counts):
    """counts[j] += how often j occurs. A float32 count stops rising at 2^24, which does no harm."""
    cdef int64_t k, size = indices.size
    cdef const int32_t* columns = <const int32_t*>reading(indices, "int32", size)
    cdef float* out = <float*>writing(counts, "float32", 0)
    with nogil:
        for k in range(size):
            out[columns[k]] += 1


def renumber(indices, numbers, out):
    """out = numbers[indices]. `out` may be `indices`."""
    cdef int64_t k, size = indices.size
    cdef const int32_t* old = <const int32_t*>reading(indices, "int32", size)
    cdef const int32_t* lookup = <const int32_t*>reading(numbers, "int32", 0)
    cdef int32_t* new = <int32_t*>writing(out, "int32", size)
    with nogil:
        for k in range(size):
            new[k] = lookup[old[k]]


cdef inline void dense_moments(
    const real* x, int64_t stride, int64_t width, const double* weights, const double* scales,
    const double* centre, unaliased out,
) noexcept nogil:
    """Four rows at a time."""
    cdef double s0 = weights[0], s1 = weights[1], s2 = weights[2], s3 = weights[3]
    cdef double r0 = scales[0], r1 = scales[1], r2 = scales[2], r3 = scales[3]
    cdef double a, b, c, d
    cdef int64_t j
    for j in range(width):
        a, b, c, d = r0 * x[j], r1 * x[j + stride], r2 * x[j + 2 * stride], r3 * x[j + 3 * stride]
        out[j] += (
            ((s0 if a != 0 else 0.0) + (s1 if b != 0 else 0.0))
            + ((s2 if c != 0 else 0.0) + (s3 if d != 0 else 0.0))
        )
        a, b, c, d = a - centre[j], b - centre[j], c - centre[j], d - centre[j]
        out[width + j] += s0 * a + s1 * b + s2 * c + s3 * d
        out[2 * width + j] += s0 * a * a + s1 * b * b + s2 * c * c + s3 * d * d


cdef void window_moments(
    const Table* table, const Window* window, const double* weights, const double* centre,
    double* out,
) noexcept nogil:
    cdef double four_weights[4]
    cdef double scales[4]
    cdef double weight, x
    cdef int i, r, quarter = window.count // 4 if is_dense(table) else 0
    cdef int64_t j, k, row, width = table.width
    cdef Row values
    for i in range(quarter):
        for r in range(4):
            row = window.first + i + r * quarter
            four_weights[r], scales[r] = weights[row] if weights else 1, scale_of(table, row)
        values = row_of(table, window, i)
        if table.storage == DENSE32:
            dense_moments(
                <const float*>values.values, quarter * width, width, four_weights, scales, centre,
                out,
            )
        else:
            dense_moments(
                <const double*>values.values, quarter * width, width, four_weights, scales, centre,
                out,
            )
    for i in range(4 * quarter, window.count):
        row, values = window.first + i, row_of(table, window, i)
        weight, scales[0] = weights[row] if weights else 1, scale_of(table, row)
        for k in range(values.length):
            x = scales[0] * value_in(table, values, k)
            j = values.indices[k] if values.indices else k
            out[j] += weight if x != 0 or values.indices else 0
            x -= centre[j] if centre else 0
            out[width + j] += weight * x
            out[2 * width + j] += weight * x * x


def add_moments(Matrix matrix, span, weights, centre, sums):
    """Add to sums[p, j] the weighted Σ (x − centre[j])^p over the values stored in column j.

    For p = 0, a dense column's zeros are left out.
    """
    cdef const Table* table = &matrix.table
    cdef int64_t start, stop, index
    start, stop = matrix._span(span)
    if centre is None and is_dense(table):
        centre = np.zeros(table.width)
    cdef const double* s = <const double*>optional(weights, "float64", table.rows)
    cdef const double* shift = <const double*>optional(centre, "float64", table.width)
    cdef double* out = <double*>writing(sums, "float64", 3 * table.width)
    with nogil:
        for index in range(start, stop):
            window_moments(table, table.windows + index, s, shift, out)


def square_rows(Matrix matrix, span, factors, norms):
    """norms[i] = Σ factors[j]·x_ij²."""
    cdef const Table* table = &matrix.table
    cdef int64_t start, stop, index, k
    start, stop = matrix._span(span)
    cdef const double* f = <const double*>optional(factors, "float64", table.width)
    cdef double* out = <double*>writing(norms, "float64", table.rows)
    cdef const Window* window
    cdef double x, total
    cdef Row row
    cdef int i
    with nogil:
        for index in range(start, stop):
            window = table.windows + index
            for i in range(window.count):
                row, total = row_of(table, window, i), 0
                for k in range(row.length):
                    x = value_in(table, row, k)
                    total += x * x * (f[row.indices[k] if row.indices else k] if f else 1)
                x = scale_of(table, window.first + i)
                out[window.first + i] = total * x * x


def copy_columns(Matrix matrix, span, columns, out):
    """out[f, i] = row i's value in the f-th of `columns`, which rise. `out` starts as zeros."""
    cdef const Table* table = &matrix.table
    cdef int64_t start, stop, index, k, f, count = len(columns)
    start, stop = matrix._span(span)
    if count == 0 or columns.min() < 0 or columns.max() >= table.width:
        raise ValueError("the columns are outside the matrix")
    slot_array = np.full(columns[count - 1] + 1, -1, np.int32)
    slot_array[columns] = np.arange(count)
    cdef const int32_t* slots = <const int32_t*>reading(slot_array, "int32", 0)
    cdef const int64_t* wanted = <const int64_t*>reading(columns, "int64", count)
    cdef bint single = out.dtype == "float32"
    cdef void* target = writing(out, "float32" if single else "float64", count * table.rows)
    cdef const Window* window
    cdef int64_t number, last = wanted[count - 1]
    cdef double x
    cdef Row row
    cdef int i
    with nogil:
        for index in range(start, stop):
            window = table.windows + index
            for i in range(window.count):
                row, number = row_of(table, window, i), window.first + i
                for k in range(row.length if row.indices else count):
                    f = k
                    if row.indices:
                        f = slots[row.indices[k]] if row.indices[k] <= last else -1
                    if f < 0:
                        continue
                    x = scale_of(table, number) * value_in(table, row, k if row.indices else wanted[k])
                    if single:
                        (<float*>target)[f * table.rows + number] = x
                    else:
                        (<double*>target)[f * table.rows + number] = x
