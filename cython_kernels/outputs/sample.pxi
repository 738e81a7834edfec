# Softmax's Hessian on a sample of each row's classes.
#
# With shares p for its listed classes, a row adds s·(Σp·diag(p) − p·pᵀ) ⊗ x·xᵀ. Dense rows are
# taken row by row, so that each is read once. Sparse rows are taken class by class, so that a
# class's columns stay in the cache.

cdef struct Listing:
    const Table* table
    const Row* rows
    Centres centres
    const int32_t* row  # of each entry, counted from `first`
    const int32_t* kind
    const float* share
    const double* totals  # of each row's shares
    const double* weights
    int64_t count
    int64_t first


cdef inline void fetch_entry(const Listing* listed, int64_t e) noexcept nogil:
    scalar_loop()
    if e + 12 < listed.count:
        prefetch(listed.rows + listed.row[e + 12])
        prefetch(listed.rows[listed.row[e + 4]].indices)
        prefetch(listed.rows[listed.row[e + 4]].values)


cdef inline double row_times(const stored* x, Row row, const real* v) noexcept nogil:
    cdef int64_t k
    cdef double total = 0
    for k in range(row.length):
        scalar_loop()
        total += value_at(x, k) * v[row.indices[k]]
    return total


cdef inline void add_row(
    const stored* x, Row row, real scale, real factor, real* out, real* squares
) noexcept nogil:
    cdef int64_t k
    cdef real value
    for k in range(row.length):
        scalar_loop()
        value = scale * <real>value_at(x, k)
        out[row.indices[k]] += factor * value
        if squares:
            squares[row.indices[k]] += factor * value * value


cdef void sparse_changes(
    const stored* like, const Listing* listed, Segments on, const real* v, real* whole, double* out
) noexcept nogil:
    """`whole` is scratch for one class's columns, and is 0 before and after."""
    cdef int64_t e = 0, k, j
    cdef const real* own
    cdef Row row
    while e < listed.count:
        k = listed.kind[e]
        own = <const real*>whole if on.column else v + on.first[k]
        for j in range(on.first[k], on.first[k + 1] if on.column else 0):
            whole[on.column[j]] = v[j]
        while e < listed.count and listed.kind[e] == k:
            fetch_entry(listed, e)
            row = listed.rows[listed.row[e]]
            out[e] = own[0] + scale_of(listed.table, listed.first + listed.row[e]) * row_times(
                <const stored*>row.values, row, own + 1
            )
            e += 1
        for j in range(on.first[k], on.first[k + 1] if on.column else 0):
            whole[on.column[j]] = 0


cdef void sparse_sums(
    const stored* like, const Listing* listed, Segments on, const double* factors, real* whole,
    real* out, real* squares,
) noexcept nogil:
    """`whole` is scratch for two of a class's vectors. Only the segment's columns are cleared."""
    cdef int64_t e = 0, k, j, size = on.width + 1
    cdef double scale, total
    cdef Row row
    while e < listed.count:
        k, total = listed.kind[e], 0
        for j in range(on.first[k], on.first[k + 1]):
            whole[on.column_of(k, j)] = 0
            if squares:
                whole[size + on.column_of(k, j)] = 0
        while e < listed.count and listed.kind[e] == k:
            fetch_entry(listed, e)
            row = listed.rows[listed.row[e]]
            scale = scale_of(listed.table, listed.first + listed.row[e])
            add_row(
                <const stored*>row.values, row, <real>scale, <real>factors[e], whole + 1,
                whole + size + 1 if squares else <real*>NULL,
            )
            total += factors[e]
            e += 1
        whole[0] = whole[size] = total
        for j in range(on.first[k], on.first[k + 1]):
            out[j] += whole[on.column_of(k, j)]
            if squares:
                squares[j] += whole[size + on.column_of(k, j)]


cdef inline void couple(
    const Listing* listed, int64_t start, int64_t stop, double* changes, double* means, bint is_step
) noexcept nogil:
    """From a step's changes of the scores to those of the slopes; or the diagonal's weights."""
    cdef int64_t e
    cdef int32_t row
    for e in range(start, stop if is_step else 0):
        means[listed.row[e]] += listed.share[e] * changes[e]
    for e in range(start, stop):
        row = listed.row[e]
        changes[e] = listed.weights[row] * listed.share[e] * (
            listed.totals[row] * changes[e] - means[row] if is_step
            else listed.totals[row] - listed.share[e]
        )


cdef void sparse_sample(
    const stored* like, const Listing* listed, Segments on, const real* v, real* whole,
    double* changes, double* means, real* out, real* squares,
) noexcept nogil:
    if v:
        sparse_changes(like, listed, on, v, whole, changes)
    couple(listed, 0, listed.count, changes, means, v != NULL)
    sparse_sums(like, listed, on, changes, whole, out, squares)


cdef inline void add_listed(
    const Listing* listed, int64_t start, int64_t stop, const real* x, int64_t stride,
    const double* factors, real* out,
) noexcept nogil:
    if real is float:
        listed_sums_floats(x, stride, factors + start, listed.kind + start, stop - start, out)
    else:
        listed_sums_doubles(x, stride, factors + start, listed.kind + start, stop - start, out)


cdef void dense_sample(
    const Listing* listed, int64_t stride, const real* v, real* x, double* changes, double* means,
    real* out, real* squares,
) noexcept nogil:
    cdef int64_t start = 0, stop, j
    cdef int32_t row
    while start < listed.count:
        row, stop = listed.row[start], start
        while stop < listed.count and listed.row[stop] == row:
            stop += 1
        write_centred(
            listed.table, listed.rows[row], scale_of(listed.table, listed.first + row),
            listed.centres, listed.rows[listed.row[min(stop + 3, listed.count - 1)]].values, x,
        )
        x[listed.table.width] = 1
        if real is float:
            listed_dots_floats(
                x, stride, v, listed.kind + start, (stop - start) * (v != NULL), changes + start
            )
        else:
            listed_dots_doubles(
                x, stride, v, listed.kind + start, (stop - start) * (v != NULL), changes + start
            )
        couple(listed, start, stop, changes, means, v != NULL)
        add_listed(listed, start, stop, x, stride, changes, out)
        if squares:
            for j in range(stride):
                x[j] *= x[j]
            add_listed(listed, start, stop, x, stride, changes, squares)
        start = stop


cdef void run_sample(
    const Listing* listed, Segments on, int64_t stride, const real* v, real* whole, double* changes,
    double* means, real* out, real* squares,
) noexcept nogil:
    cdef unsigned mode = flush_subnormals()
    if is_dense(listed.table):
        dense_sample(listed, stride, v, whole, changes, means, out, squares)
    elif listed.table.storage == CSR32:
        sparse_sample(<const float*>NULL, listed, on, v, whole, changes, means, out, squares)
    elif listed.table.storage == CSR64:
        sparse_sample(<const double*>NULL, listed, on, v, whole, changes, means, out, squares)
    else:
        sparse_sample(<const implicit*>NULL, listed, on, v, whole, changes, means, out, squares)
    restore_subnormals(mode)


@cython.final
cdef class SampledRows:
    """The entries of one span: their `rows`, counted from its first, their classes and shares.

    They must be in the order of the rows if those are dense, and else in that of the classes.
    """

    cdef Listing listed
    cdef int64_t length, outputs
    cdef object _arrays

    def __init__(self, Matrix matrix, span, centres, rows, kinds, shares, totals, weights):
        cdef const Table* table = &matrix.table
        cdef int64_t start, stop, index, count = len(rows)
        start, stop = matrix._span(span)
        cdef int64_t first = table.windows[start].first
        self.length, self.outputs = table.windows[stop].first - first, kinds.max(initial=-1) + 1
        if count and not (0 <= rows.min() <= rows.max() < self.length and kinds.min() >= 0):
            raise ValueError("an entry is outside the span")
        found = np.empty(self.length * sizeof(Row), np.uint8)
        cdef Row* each = <Row*>writing(found, "uint8", 0)
        cdef int i
        for index in range(start, stop):
            for i in range(table.windows[index].count):
                each[table.windows[index].first - first + i] = row_of(
                    table, table.windows + index, i
                )
        self._arrays = matrix, centres, rows, kinds, shares, totals, weights, found
        self.listed = Listing(
            table,
            each,
            centres_of(table, centres),
            <const int32_t*>reading(rows, "int32", count),
            <const int32_t*>reading(kinds, "int32", count),
            <const float*>reading(shares, "float32", count),
            <const double*>reading(totals, "float64", self.length),
            <const double*>reading(weights, "float64", self.length),
            count,
            first,
        )

    def mark(self, marks):
        """Set the bit of each class and column that an entry of sparse rows has."""
        cdef const Listing* listed = &self.listed
        cdef int64_t words = marks_for(0, listed.table.width).shape[1], e, k
        cdef uint32_t* bits = <uint32_t*>writing(marks, "uint32", self.outputs * words)
        cdef Row row
        with nogil:
            for e in range(0 if is_dense(listed.table) else listed.count):
                fetch_entry(listed, e)
                row = listed.rows[listed.row[e]]
                for k in range(row.length):
                    bits[listed.kind[e] * words + (row.indices[k] >> 5)] |= 1u << (
                        row.indices[k] & 31
                    )

    def run(self, Segments on, vector, out, squares):
        """With a `vector`, add its product with the Hessian to `out`.

        With no vector, add the Σ h·x and the Σ h·x² of each class's own curvatures h.
        For dense rows the vectors are not on the segments: they have a padded row for each class,
        in which the intercept follows the columns.
        """
        cdef const Table* table = self.listed.table
        dtype = out.dtype
        cdef bint single = dtype == "float32"
        if on.width != table.width or on.outputs < self.outputs:
            raise ValueError("the segments do not suit these rows")
        cdef int64_t stride = output_stride(table.width + 1)
        cdef int64_t size = on.outputs * stride if is_dense(table) else on.size
        scratch = np.zeros(2 * stride + OUTPUT_PADDING, dtype)
        found, by_row = np.empty(self.listed.count), np.zeros(self.length)
        cdef char* whole = <char*>writing_reals(scratch, single, 0)
        whole += -<uint64_t>whole % 64
        cdef double* changes = <double*>writing(found, "float64", 0)
        cdef double* means = <double*>writing(by_row, "float64", 0)
        cdef const void* v = NULL
        if vector is not None:
            v = reading_reals(vector, single, size)
        cdef void* z = writing_reals(out, single, size)
        cdef void* second = writing_reals(squares, single, size)
        with nogil:
            if single:
                run_sample(
                    &self.listed, on, stride, <const float*>v, <float*>whole, changes, means,
                    <float*>z,
                    <float*>second,
                )
            else:
                run_sample(
                    &self.listed, on, stride, <const double*>v, <double*>whole, changes, means,
                    <double*>z,
                    <double*>second,
                )
