# A Worker's sums for the curvature block: Σ weight·x·xᵀ, where x is a row's values on the head.
# A symmetric matrix is packed: its lower triangle, row after row.

cdef inline int64_t triangle(int64_t size) noexcept nogil:
    return size * (size + 1) >> 1


cdef inline void gather_dense(
    const real* row, const int64_t* columns, const double* centres, const double* scales,
    double scale, int64_t count, unaliased out
) noexcept nogil:
    """Without `columns`, it takes the whole row."""
    cdef int64_t j
    if columns:
        for j in range(count):
            out[j] = (scale * row[columns[j]] - centres[j]) * scales[j]
    else:
        for j in range(count):
            out[j] = (scale * row[j] - centres[j]) * scales[j]


@cython.final
cdef class HeadRows:
    """Row i's x is a 1, if there is an intercept, and then (row[columns] − centres)·scales."""

    cdef Matrix matrix
    cdef const int64_t* columns
    cdef const double* centres
    cdef const double* scales
    cdef const int32_t* slots  # for sparse rows: each column's place in x, or −1
    cdef int32_t* places  # where `values` has, or may have, non-zeros: first those that all rows do
    cdef double* values  # x
    cdef double* at_zero  # the x of an empty row
    cdef int first, size, always
    cdef bint is_whole
    cdef object _arrays

    def __init__(self, Matrix matrix, columns, centres, scales, bint intercept):
        cdef int64_t count = len(columns), width = matrix.table.width
        if count and not 0 <= columns.min() <= columns.max() < width:
            raise ValueError("the columns are outside the matrix")
        self.matrix, self.first, self.size = matrix, intercept, intercept + count
        self.is_whole = np.array_equal(columns, np.arange(count))
        at_zero = np.concatenate([np.ones(self.first), -centres * scales])
        self.always = np.count_nonzero(at_zero)
        slots, places = np.full(width, -1, np.int32), np.zeros(self.size + 1, np.int32)
        slots[columns] = np.arange(self.first, self.size)
        places[:self.always], values = np.flatnonzero(at_zero), at_zero.copy()
        self._arrays = columns, centres, scales, slots, places, values, at_zero
        self.columns = <const int64_t*>reading(columns, "int64", count)
        self.centres = <const double*>reading(centres, "float64", count)
        self.scales = <const double*>reading(scales, "float64", count)
        self.slots = <const int32_t*>reading(slots, "int32", width)
        self.places = <int32_t*>writing(places, "int32", self.size)
        self.values = <double*>writing(values, "float64", self.size)
        self.at_zero = <double*>writing(at_zero, "float64", self.size)

    cdef int read(self, const Window* window, int i, bint lists) noexcept nogil:
        """Set `values`, and for a sparse row or with `lists` also `places`, whose count it returns.

        A sparse row must be followed by `clear`.
        """
        cdef const Table* table = &self.matrix.table
        cdef Row row = row_of(table, window, i)
        cdef double scale = scale_of(table, window.first + i)
        cdef const int64_t* columns = self.columns
        cdef int count = self.always, first = self.first, slot
        cdef int64_t k
        if self.is_whole:
            columns = NULL
        if table.storage == DENSE32:
            gather_dense(
                <const float*>row.values, columns, self.centres, self.scales, scale,
                self.size - first, self.values + first,
            )
        elif table.storage == DENSE64:
            gather_dense(
                <const double*>row.values, columns, self.centres, self.scales, scale,
                self.size - first, self.values + first,
            )
        else:
            for k in range(row.length):
                slot = self.slots[row.indices[k]]
                if slot >= 0:
                    self.places[count] = slot
                    count += (self.values[slot] == 0) & (self.at_zero[slot] == 0)
                    self.values[slot] = self.scales[slot - first] * (
                        scale * value_in(table, row, k) - self.centres[slot - first]
                    )
                    count = min(count, self.size)
            return count
        for slot in range(self.size if lists else 0):
            self.places[count] = slot
            count += (self.values[slot] != 0) & (self.at_zero[slot] == 0)
        return count

    cdef inline void clear(self, int count) noexcept nogil:
        cdef int a
        for a in range(0 if is_dense(&self.matrix.table) else count):
            self.values[self.places[a]] = self.at_zero[self.places[a]]

    def copy(self, span, weights, tile):
        """Fill the tile with √weight·x, for as many of the span's windows as it holds.

        `weights` starts at the span's first row, and rows with none are left out. Returns the first
        window that was not read, and how many rows the tile has.
        """
        cdef const Table* table = &self.matrix.table
        cdef int64_t index, stop, j, filled = 0, room = len(tile), size = self.size
        index, stop = self.matrix._span(span)
        cdef int64_t base = table.windows[index].first, rows = table.windows[stop].first - base
        cdef const double* given = <const double*>reading(weights, "float64", rows)
        cdef bint single = tile.dtype == "float32"
        cdef void* out = writing(tile, "float32" if single else "float64", room * size)
        cdef const double* x = self.values
        cdef const Window* window
        cdef double root
        cdef int i, count
        with nogil:
            while index < stop and filled + table.windows[index].count <= room:
                window = table.windows + index
                for i in range(window.count):
                    if given[window.first + i - base] == 0:
                        continue
                    root = sqrt(given[window.first + i - base])
                    count = self.read(window, i, False)
                    if single:
                        for j in range(size):
                            (<float*>out)[filled * size + j] = <float>without_trace(root * x[j])
                    else:
                        for j in range(size):
                            (<double*>out)[filled * size + j] = root * x[j]
                    self.clear(count)
                    filled += 1
                index += 1
        return index, filled

    def add_products(self, span, weights, sums):
        """sums[:, c] += Σ weights[i, c]·x·xᵀ, packed, by the pairs of each row's non-zeros.

        `weights` starts at the span's first row.
        """
        cdef const Table* table = &self.matrix.table
        cdef int64_t start, stop, index, c, grams = weights.shape[1], low, high
        start, stop = self.matrix._span(span)
        cdef int64_t base = table.windows[start].first, rows = table.windows[stop].first - base
        cdef const double* given = <const double*>reading(weights, "float64", rows * grams)
        cdef double* out = <double*>writing(sums, "float64", triangle(self.size) * grams)
        cdef const int32_t* places = self.places
        cdef const double* x = self.values
        cdef const double* weight
        cdef const Window* window
        cdef unaliased cell
        cdef double product
        cdef int i, a, b, count
        with nogil:
            for index in range(start, stop):
                window = table.windows + index
                for i in range(window.count):
                    weight = given + (window.first + i - base) * grams
                    if grams == 1 and weight[0] == 0:
                        continue
                    count = self.read(window, i, True)
                    for a in range(count if grams == 1 else 0):
                        product = weight[0] * x[places[a]]
                        for b in range(a + 1):
                            scalar_loop()
                            low, high = min(places[a], places[b]), max(places[a], places[b])
                            out[triangle(high) + low] += product * x[places[b]]
                    for a in range(count if grams > 1 else 0):
                        for b in range(a + 1):
                            low, high = min(places[a], places[b]), max(places[a], places[b])
                            cell, product = out + (triangle(high) + low) * grams, x[low] * x[high]
                            for c in range(grams):
                                cell[c] += product * weight[c]
                    self.clear(count)


cdef inline double without_trace(double x) noexcept nogil:
    """A float32 product that underflows takes the processor a hundred times as long."""
    return x if fabs(x) > 1e-17 else 0.0


def add_packed(square, packed):
    """Add a symmetric matrix to a packed one."""
    cdef int64_t size = len(square), i, j
    cdef bint single = square.dtype == "float32"
    cdef const void* source = reading_reals(square, single, size * size)
    cdef double* out = <double*>writing(packed, "float64", triangle(size))
    with nogil:
        for i in range(size):
            for j in range(i + 1):
                out[triangle(i) + j] += element(source, i * size + j, single)
