# The passes that describe the rows and columns, once, before the first round.

cdef inline void dense_moments(
    const real* x, int64_t width, double weight, double scale, unaliased out
) noexcept nogil:
    cdef double value
    cdef int64_t j
    for j in range(width):
        value = scale * x[j]
        out[j] += weight * value
        out[width + j] += weight * value * value


cdef inline void sparse_moments(
    const stored* x, Row row, int lookahead, double weight, double scale, unaliased out
) noexcept nogil:
    """Here a column's two sums lie side by side."""
    cdef double value
    cdef int64_t j, k
    for k in range(row.length):
        prefetch(out + 2 * <int64_t>row.indices[k + lookahead])
        j, value = row.indices[k], scale * value_at(x, k)
        out[2 * j] += weight * value
        out[2 * j + 1] += weight * value * value


cdef void window_moments(
    const Table* table, const Window* window, const double* weights, double* out
) noexcept nogil:
    cdef bint is_plain = is_dense(table) and not (weights or table.scales)
    cdef int i, eighth = window.count // 8 if is_plain else 0, ahead = window.lookahead
    cdef int64_t width = table.width
    cdef double weight, scale
    cdef Row row
    for i in range(eighth):
        row = row_of(table, window, i)
        if table.storage == DENSE32:
            add_plain_moments(row.values, eighth * width, width, out, out + width, True)
        else:
            add_plain_moments(row.values, eighth * width, width, out, out + width, False)
    # Sparse rows that all count alike are taken as one, which spares a branch for each.
    cdef bint is_one = not (is_dense(table) or weights or table.scales)
    for i in range(8 * eighth, 1 if is_one else window.count):
        row, scale = row_of(table, window, i), scale_of(table, window.first + i)
        if is_one:
            row.length = window.indptr[window.count] - window.indptr[0]
        weight = weights[window.first + i] if weights else 1
        if table.storage == DENSE32:
            dense_moments(<const float*>row.values, width, weight, scale, out)
        elif table.storage == DENSE64:
            dense_moments(<const double*>row.values, width, weight, scale, out)
        elif table.storage == CSR32:
            sparse_moments(<const float*>row.values, row, ahead, weight, scale, out)
        elif table.storage == CSR64:
            sparse_moments(<const double*>row.values, row, ahead, weight, scale, out)
        else:
            sparse_moments(<const implicit*>NULL, row, ahead, weight, scale, out)


def add_moments(Matrix matrix, span, weights, sums):
    """Add each column's Σ s·x and Σ s·x² to `sums`: 2 × width if dense, else width × 2."""
    cdef const Table* table = &matrix.table
    cdef int64_t start, stop, index
    start, stop = matrix._span(span)
    cdef const double* s = <const double*>optional(weights, "float64", table.rows)
    cdef double* out = <double*>writing(sums, "float64", 2 * table.width)
    with nogil:
        for index in range(start, stop):
            window_moments(table, table.windows + index, s, out)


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
                    x = value_in(table, row, k if row.indices else wanted[k])
                    x *= scale_of(table, number)
                    if single:
                        (<float*>target)[f * table.rows + number] = x
                    else:
                        (<double*>target)[f * table.rows + number] = x


def add_signs(Matrix matrix, span, groups, found):
    """found[g, j] |= 1 if a row of group g has a positive value in column j, and 2 if a negative.

    Rows of group −1 are left out.
    """
    cdef const Table* table = &matrix.table
    cdef int64_t start, stop, index, k
    start, stop = matrix._span(span)
    cdef const int32_t* own = <const int32_t*>reading(groups, "int32", table.rows)
    cdef unsigned char* out = <unsigned char*>writing(found, "uint8", len(found) * table.width)
    if (groups[matrix.rows_of(span)] >= len(found)).any():
        raise ValueError("a group is out of range")
    cdef const Window* window
    cdef unsigned char* signs
    cdef double x
    cdef Row row
    cdef int i
    with nogil:
        for index in range(start, stop):
            window = table.windows + index
            for i in range(window.count):
                if own[window.first + i] < 0:
                    continue
                row, signs = row_of(table, window, i), out + own[window.first + i] * table.width
                for k in range(row.length):
                    x = value_in(table, row, k) * table.constant
                    signs[row.indices[k] if row.indices else k] |= (x > 0) + 2 * (x < 0)
