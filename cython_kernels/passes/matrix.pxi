# A Worker's rows as a table of windows, and the products with one window.
# A window is up to WINDOW neighbouring rows of one batch. Row i stands for scale(i)·(stored row).

ctypedef char implicit  # the type of CSR values that are all equal, and so are not stored

ctypedef fused stored:
    float
    double
    implicit

ctypedef fused real:
    float
    double

cdef enum Storage:
    DENSE32
    DENSE64
    CSR32
    CSR64
    CSR_IMPLICIT

cdef struct Window:
    const void* values  # dense: at the window's first row; CSR: at the batch's
    const int32_t* indices
    const int64_t* indptr  # at the window's first row
    int64_t first  # that row's number on the Worker
    int count
    int lookahead  # LOOKAHEAD, or 0 where that would leave the batch

cdef struct Table:
    Window* windows
    int64_t count
    int64_t rows
    int64_t width
    Storage storage
    double constant
    const double* scales

cdef struct Row:
    const void* values
    const int32_t* indices  # NULL for a dense row
    int64_t length


cdef inline bint is_dense(const Table* table) noexcept nogil:
    return table.storage == DENSE32 or table.storage == DENSE64


cdef inline int value_size(const Table* table) noexcept nogil:
    if table.storage == CSR_IMPLICIT:
        return 0
    return 4 if table.storage == DENSE32 or table.storage == CSR32 else 8


cdef inline double scale_of(const Table* table, int64_t row) noexcept nogil:
    return table.constant * table.scales[row] if table.scales else table.constant


cdef inline Row row_of(const Table* table, const Window* window, int i) noexcept nogil:
    cdef const char* values = <const char*>window.values
    if is_dense(table):
        return Row(values + i * table.width * value_size(table), NULL, table.width)
    cdef int64_t start = window.indptr[i]
    return Row(
        values + start * value_size(table), window.indices + start, window.indptr[i + 1] - start
    )


cdef inline double value_in(const Table* table, Row row, int64_t k) noexcept nogil:
    """For the loops that are not worth specialising."""
    return 1 if table.storage == CSR_IMPLICIT else element(row.values, k, value_size(table) == 4)


cdef inline double value_at(const stored* values, int64_t k) noexcept nogil:
    if stored is implicit:
        return 1
    else:
        return values[k]


cdef inline bint outgrows_cache(int64_t size) noexcept nogil:
    """Whether a table of this many bytes, read at random, is worth prefetching."""
    return size > 1 << 19


# A sparse row is taken four values at a time. In its last group, its last value stands in for those
# beyond it, times 0, so that only one branch depends on its length.
cdef extern from *:
    """
    static const double REAL[8] = {1, 1, 1, 1, 0, 0, 0, 0};
    static const int32_t NO_COLUMNS[4] = {0};
    """
    const double* REAL
    const int32_t* NO_COLUMNS


cdef inline bint is_even(const Window* window) noexcept nogil:
    """Whether its rows seem to be of one length, as a table's are. Then plain loops are faster."""
    cdef const int64_t* indptr = window.indptr
    return indptr[window.count] - indptr[0] == window.count * (indptr[1] - indptr[0])


cdef inline void fetch_columns(const real* v, const int32_t* four) noexcept nogil:
    scalar_loop()  # GCC drops a function that does nothing but prefetch
    prefetch(v + four[0])
    prefetch(v + four[1])
    prefetch(v + four[2])
    prefetch(v + four[3])


cdef inline void fetch_stream(
    const stored* values, const int32_t* indices, int64_t k
) noexcept nogil:
    """Short rows mislead the processor so often that it does not fetch far enough by itself."""
    scalar_loop()
    prefetch(indices + k + STREAM)
    prefetch(indices + k + STREAM + 16)
    if stored is not implicit:
        prefetch(values + k + STREAM)
        prefetch(values + k + STREAM + 64 // sizeof(stored))


cdef inline void sparse_products(
    const stored* values, const Window* window, const real* v, int64_t width, double* out
) noexcept nogil:
    cdef const int32_t* indices = window.indices
    cdef const int32_t* ahead = indices + window.lookahead
    cdef bint fetches = outgrows_cache(width * sizeof(real))
    cdef bint is_plain = not fetches and is_even(window)
    cdef int64_t k, last, b, c
    cdef const double* is_real
    cdef double even, odd
    cdef int i
    for i in range(window.count):
        k, last, even, odd = window.indptr[i], window.indptr[i + 1] - 1, 0, 0
        if not is_plain:
            fetch_stream(values, indices, k)
        while k + 3 < last:
            if fetches:
                fetch_columns(v, ahead + k)
            even += value_at(values, k) * v[indices[k]]
            odd += value_at(values, k + 1) * v[indices[k + 1]]
            even += value_at(values, k + 2) * v[indices[k + 2]]
            odd += value_at(values, k + 3) * v[indices[k + 3]]
            k += 4
        while is_plain and k <= last:
            scalar_loop()
            even += value_at(values, k) * v[indices[k]]
            k += 1
        if k <= last:
            if fetches:
                fetch_columns(v, ahead + k if window.lookahead else NO_COLUMNS)
            b, c, is_real = min(k + 1, last), min(k + 2, last), REAL + 3 - (last - k)
            even += value_at(values, k) * v[indices[k]]
            odd += is_real[1] * value_at(values, b) * v[indices[b]]
            even += is_real[2] * value_at(values, c) * v[indices[c]]
            odd += is_real[3] * value_at(values, last) * v[indices[last]]
        out[i] = even + odd


cdef inline void sparse_accumulate(
    const stored* values, const Window* window, const double* factors, int64_t width, double* z
) noexcept nogil:
    cdef const int32_t* indices = window.indices
    cdef const int32_t* ahead = indices + window.lookahead
    cdef bint fetches = outgrows_cache(width * sizeof(double))
    cdef bint is_plain = not fetches and is_even(window)
    cdef int64_t k, last, a, b, c, d, second, third
    cdef double factor
    cdef const double* is_real
    cdef int i
    for i in range(window.count):
        factor, k, last = factors[i], window.indptr[i], window.indptr[i + 1] - 1
        if not is_plain:
            fetch_stream(values, indices, k)
        if factor == 0 or k > last:
            continue
        while k + 3 < last:  # indices first: a load that follows a store may have to wait for it
            a, b, c, d = indices[k], indices[k + 1], indices[k + 2], indices[k + 3]
            if fetches:
                fetch_columns(z, ahead + k)
            z[a] += factor * value_at(values, k)
            z[b] += factor * value_at(values, k + 1)
            z[c] += factor * value_at(values, k + 2)
            z[d] += factor * value_at(values, k + 3)
            k += 4
        while is_plain and k <= last:
            scalar_loop()
            z[indices[k]] += factor * value_at(values, k)
            k += 1
        if is_plain:
            continue
        if fetches:
            fetch_columns(z, ahead + k if window.lookahead else NO_COLUMNS)
        second, third = min(k + 1, last), min(k + 2, last)
        a, b, c, d = indices[k], indices[second], indices[third], indices[last]
        is_real = REAL + 3 - (last - k)
        z[a] += factor * value_at(values, k)
        z[b] += factor * is_real[1] * value_at(values, second)
        z[c] += factor * is_real[2] * value_at(values, third)
        z[d] += factor * is_real[3] * value_at(values, last)


# The dense loops take a row from each quarter of a window. That makes four long forward streams,
# which the processor's prefetcher follows better than it follows four neighbouring rows.

cdef inline void dense_products(
    const real* values, int count, int64_t width, const double* v, double* out
) noexcept nogil:
    cdef int quarter = count // 4, i, r
    cdef double four[4]
    for i in range(quarter):
        dot_four_rows(values + i * width, quarter * width, v, width, four, real is float)
        for r in range(4):
            out[i + r * quarter] = four[r]
    for i in range(4 * quarter, count):
        out[i] = dot_row(values + i * width, v, width, real is float)


cdef inline void dense_accumulate(
    const real* values, int count, int64_t width, const double* factors, double* z, bint is_cached
) noexcept nogil:
    """Where these rows are cached, memory is idle, and can bring half of the next ones."""
    cdef const char* ahead = NULL
    cdef int quarter = count // 4, i, r
    cdef int64_t j
    cdef double four[4]
    for i in range(quarter):
        for r in range(4):
            four[r] = factors[i + r * quarter]
        if is_cached:
            ahead = <const char*>(values + (count + 2 * i) * width)
        add_four_rows(values + i * width, quarter * width, four, width, z, ahead, real is float)
    for i in range(4 * quarter, count):
        four[0] = factors[i]
        for j in range(width):
            z[j] += four[0] * values[i * width + j]


cdef void products(const Table* table, const Window* at, const real* v, double* out) noexcept nogil:
    """out[i] = row i · v. Dense rows need v in doubles."""
    cdef int i
    if table.storage == CSR32:
        sparse_products(<const float*>at.values, at, v, table.width, out)
    elif table.storage == CSR64:
        sparse_products(<const double*>at.values, at, v, table.width, out)
    elif table.storage == CSR_IMPLICIT:
        sparse_products(<const implicit*>at.values, at, v, table.width, out)
    elif real is double:
        if table.storage == DENSE32:
            dense_products(<const float*>at.values, at.count, table.width, v, out)
        else:
            dense_products(<const double*>at.values, at.count, table.width, v, out)
    for i in range(at.count):
        out[i] *= scale_of(table, at.first + i)


cdef void accumulate(
    const Table* table, const Window* at, const double* slopes, double* z, bint is_cached
) noexcept nogil:
    """z += Σ slopes[i] · row i."""
    cdef double factors[WINDOW]
    cdef int i
    for i in range(at.count):
        factors[i] = slopes[i] * scale_of(table, at.first + i)
    if table.storage == CSR32:
        sparse_accumulate(<const float*>at.values, at, factors, table.width, z)
    elif table.storage == CSR64:
        sparse_accumulate(<const double*>at.values, at, factors, table.width, z)
    elif table.storage == CSR_IMPLICIT:
        sparse_accumulate(<const implicit*>at.values, at, factors, table.width, z)
    elif table.storage == DENSE32:
        dense_accumulate(<const float*>at.values, at.count, table.width, factors, z, is_cached)
    else:
        dense_accumulate(<const double*>at.values, at.count, table.width, factors, z, is_cached)


cdef inline const void* reading_reals(array, bint single, int64_t count) except? NULL:
    return reading(array, "float32" if single else "float64", count)


@cython.final
cdef class Matrix:
    """Checked blocks of one layout and value type: 2-D arrays, or (values, indices, indptr).

    With `constant`, every CSR value is taken to be that. Passes take a span: a range of windows.
    """

    cdef Table table
    cdef object _blocks, _windows, _scales
    cdef readonly list block_starts

    def __init__(self, list blocks, int64_t width, constant=None):
        cdef bint dense = not (blocks and isinstance(blocks[0], tuple))
        dtype = str((blocks[0] if dense else blocks[0][0]).dtype) if blocks else "float64"
        if dtype not in ("float32", "float64"):
            raise ValueError(f"a kernel can't read {dtype}")
        self.table = Table(NULL, 0, 0, width, CSR_IMPLICIT, constant or 1.0, NULL)
        if not constant:
            storages = {"float32": (CSR32, DENSE32), "float64": (CSR64, DENSE64)}
            self.table.storage = storages[dtype][dense]
        counts = [len(block) if dense else len(block[2]) - 1 for block in blocks]
        room = sum((count + WINDOW - 1) // WINDOW for count in counts)
        self._blocks, self._windows = blocks, np.zeros((room + 1) * sizeof(Window), np.uint8)
        self.table.windows = <Window*>writing(self._windows, "uint8", 0)
        self.block_starts = [0]
        for block, count in zip(blocks, counts):
            self._append(block, count, dtype)
            self.block_starts.append(self.table.count)
        self.table.windows[self.table.count].first = self.table.rows

    cdef _append(self, block, int64_t rows, str dtype):
        cdef Window window = Window(NULL, NULL, NULL, 0, 0, 0)
        cdef Table* table = &self.table
        cdef int64_t left
        if is_dense(table):
            window.values = reading(block, dtype, rows * table.width)
        else:
            window.indptr = <const int64_t*>reading(block[2], "int64", rows + 1)
            window.indices = <const int32_t*>reading(block[1], "int32", window.indptr[rows])
            if table.storage != CSR_IMPLICIT:
                window.values = reading(block[0], dtype, window.indptr[rows])
        while rows > 0:
            window.first, window.count = table.rows, min(rows, <int64_t>WINDOW)
            if not is_dense(table):
                left = window.indptr[rows] - window.indptr[window.count]
                window.lookahead = LOOKAHEAD if left > LOOKAHEAD + 3 else 0
            table.windows[table.count] = window
            table.count += 1
            table.rows += window.count
            rows -= window.count
            if is_dense(table):
                window.values = row_of(table, &window, window.count).values
            else:
                window.indptr += window.count

    @property
    def rows(self):
        return self.table.rows

    @property
    def width(self):
        return self.table.width

    @property
    def constant(self):
        """The value of every stored entry, if they are all the same."""
        is_constant = self.table.storage == CSR_IMPLICIT and not self.table.scales
        return self.table.constant if is_constant else None

    @property
    def dense(self):
        return is_dense(&self.table)

    cdef bint is_like(self, Matrix other) noexcept:
        """Whether one table could hold the windows of both."""
        cdef const Table* a = &self.table
        cdef const Table* b = &other.table
        is_same = a.storage == b.storage and a.constant == b.constant and a.width == b.width
        return is_same and (self._scales is None) == (other._scales is None)

    def arranged(self, vectors):
        """An array of outputs × columns, in the order of memory that the passes take fastest."""
        is_better = not is_dense(&self.table) and len(vectors) <= MOST_SIDE_BY_SIDE
        return np.asfortranarray(vectors) if is_better else vectors

    def scale_rows(self, scales):
        self.table.scales = <const double*>optional(scales, "float64", self.table.rows)
        self._scales = scales

    cdef (int64_t, int64_t) _span(self, span) except *:
        if not 0 <= span[0] <= span[1] <= self.table.count:
            raise ValueError(f"the span {span} is outside the matrix")
        return span[0], span[1]

    def rows_of(self, span):
        """The span's rows, as a slice."""
        cdef int64_t start, stop
        start, stop = self._span(span)
        return slice(self.table.windows[start].first, self.table.windows[stop].first)

    def add_rows(self, span, factors, out):
        """out[k] += Σ factors[k, i] · row i, over the rows of the span."""
        cdef int64_t start, stop, index, k, outputs = len(factors)
        start, stop = self._span(span)
        cdef const Table* table = &self.table
        cdef const double* given = <const double*>reading(factors, "float64", outputs * table.rows)
        cdef double* z = <double*>writing(out, "float64", outputs * table.width)
        cdef const Window* window
        with nogil:
            for index in range(start, stop):
                window = table.windows + index
                for k in range(outputs):
                    accumulate(
                        table, window, given + k * table.rows + window.first, z + k * table.width,
                        False,
                    )

    def multiply(self, span, coef, intercept, out):
        """out[k, i] = row i · coef[k] + intercept[k], for the rows of the span."""
        cdef int64_t start, stop, index, k, outputs = len(intercept)
        start, stop = self._span(span)
        cdef const Table* table = &self.table
        cdef bint single = coef.dtype == "float32" and not is_dense(table)
        cdef bint together = is_side_by_side(table, coef)
        coef = coef.T if together else coef
        cdef const void* v = reading_reals(coef, single, outputs * table.width)
        cdef const double* b = <const double*>reading(intercept, "float64", outputs)
        cdef double* margins = <double*>writing(out, "float64", outputs * table.rows)
        cdef double* target
        cdef const Window* window
        cdef int i
        with nogil:
            for index in range(start, stop):
                window = table.windows + index
                if together and single:
                    class_products(table, window, <const float*>v, outputs, margins + window.first)
                elif together:
                    class_products(table, window, <const double*>v, outputs, margins + window.first)
                for k in range(outputs):
                    target = margins + k * table.rows + window.first
                    if single and not together:
                        products(table, window, <const float*>v + k * table.width, target)
                    elif not together:
                        products(table, window, <const double*>v + k * table.width, target)
                    for i in range(window.count):
                        target[i] += b[k]
