# A Worker's rows on L1's working set, as a compact copy that multiplies by the Hessian.
#
# Row i is √weight·(1, its values on the set), in float32. Rows of about equal length lie in groups
# of four, entry by entry, so that the ends of the loops are foreseen and four sums are under way at
# once. Zeros fill up the shorter ones.

cdef struct Entry:
    int32_t place
    float value


def count_on_set(Matrix matrix, span, places, lengths):
    """lengths[i] += how many of sparse row i's columns have a place above 0."""
    cdef const Table* table = &matrix.table
    cdef int64_t start, stop, index, k, count
    start, stop = matrix._span(span)
    cdef const int32_t* place = <const int32_t*>reading(places, "int32", table.width)
    cdef int64_t* out = <int64_t*>writing(lengths, "int64", table.rows)
    cdef const Window* window
    cdef int i
    with nogil:
        for index in range(start, stop):
            window = table.windows + index
            for i in range(window.count):
                count = 0
                for k in range(window.indptr[i], window.indptr[i + 1]):
                    scalar_loop()
                    count += place[window.indices[k]] > 0
                out[window.first + i] += count


cdef inline void keep_entries(
    const stored* x, Row row, const int32_t* places, double scale, Entry* out
) noexcept nogil:
    cdef Entry spare
    cdef Entry* target
    cdef int64_t k
    cdef int32_t place
    for k in range(row.length):
        scalar_loop()
        place = places[row.indices[k]]
        target = out if place > 0 else &spare
        target[0] = Entry(place, scale * value_at(x, k))
        out += 4 * (place > 0)


def copy_on_set(Matrix matrix, span, places, weights, starts, entries):
    """Write each of the span's rows that has a weight, from its start on. `entries` is int64."""
    cdef const Table* table = &matrix.table
    cdef int64_t start, stop, index, number
    start, stop = matrix._span(span)
    cdef const int32_t* place = <const int32_t*>reading(places, "int32", table.width)
    cdef const double* weight = <const double*>reading(weights, "float64", table.rows)
    cdef const int64_t* first = <const int64_t*>reading(starts, "int64", table.rows)
    cdef Entry* whole = <Entry*>writing(entries, "int64", 0)
    cdef const Window* window
    cdef Entry* out
    cdef double scale
    cdef Row row
    cdef int i
    with nogil:
        for index in range(start, stop):
            window = table.windows + index
            for i in range(window.count):
                number = window.first + i
                if not weight[number] > 0:
                    continue
                row, out = row_of(table, window, i), whole + first[number]
                scale = sqrt(weight[number])
                out[0] = Entry(0, scale)
                scale *= scale_of(table, number)
                if table.storage == CSR32:
                    keep_entries(<const float*>row.values, row, place, scale, out + 4)
                elif table.storage == CSR64:
                    keep_entries(<const double*>row.values, row, place, scale, out + 4)
                else:
                    keep_entries(<const implicit*>NULL, row, place, scale, out + 4)


@cython.final
cdef class SetRows:
    """Some of the groups. `edges` has where each begins, and where the last ends."""

    cdef const Entry* entries
    cdef const int64_t* edges
    cdef int64_t groups, size
    cdef object _arrays

    def __init__(self, entries, edges, int64_t size):
        """Every place is below `size`."""
        self._arrays, self.groups, self.size = (entries, edges), len(edges) - 1, size
        self.edges = <const int64_t*>reading(edges, "int64", 1)
        self.entries = <const Entry*>reading(entries, "int64", self.edges[self.groups])

    def add_moments(self, sums):
        """sums[j] += Σ weight·(xⱼ, xⱼ²)."""
        cdef double* out = <double*>writing(sums, "float64", 2 * self.size)
        cdef const Entry* group
        cdef int64_t g, k
        cdef double value
        with nogil:
            for g in range(self.groups):
                group = self.entries + self.edges[g]
                for k in range(self.edges[g + 1] - self.edges[g]):
                    value = group[k].value
                    out[2 * group[k].place] += value * group[k & 3].value
                    out[2 * group[k].place + 1] += value * value

    def add_gram(self, square):
        """On the first columns: square + its transpose gets the products of two different ones."""
        cdef int64_t g, k, a, b, count, lane, size = len(square)
        cdef double* out = <double*>writing(square, "float64", size * size)
        scratch = np.empty(size + 1, np.int64)
        cdef Entry* listed = <Entry*>writing(scratch, "int64", 0)
        cdef double* line
        cdef double value
        with nogil:
            for g in range(self.groups):
                for lane in range(4):
                    count = 0
                    for k in range(self.edges[g] + 4 + lane, self.edges[g + 1], 4):
                        listed[count] = self.entries[k]
                        count += <uint32_t>(self.entries[k].place - 1) < size
                    for a in range(1, count):
                        line, value = out + (listed[a].place - 1) * size - 1, listed[a].value
                        for b in range(a):
                            scalar_loop()
                            line[listed[b].place] += value * listed[b].value

    def add_product(self, vector, product):
        """product += Σ weight·x·(x·vector), but for the 1's entry."""
        cdef const double* v = <const double*>reading(vector, "float64", self.size)
        cdef double* out = <double*>writing(product, "float64", self.size)
        cdef const Entry* entries = self.entries
        cdef int64_t g, k, start, stop
        cdef double s, t, u, w
        cdef Entry a, b, c, d
        with nogil:
            for g in range(self.groups):
                start, stop, s, t, u, w = self.edges[g], self.edges[g + 1], 0, 0, 0, 0
                for k in range(start, stop, 4):
                    scalar_loop()
                    s += entries[k].value * v[entries[k].place]
                    t += entries[k + 1].value * v[entries[k + 1].place]
                    u += entries[k + 2].value * v[entries[k + 2].place]
                    w += entries[k + 3].value * v[entries[k + 3].place]
                for k in range(start + 4, stop, 4):
                    scalar_loop()
                    a, b, c, d = entries[k], entries[k + 1], entries[k + 2], entries[k + 3]
                    out[a.place] += s * a.value
                    out[b.place] += t * b.value
                    out[c.place] += u * c.value
                    out[d.place] += w * d.value


cdef extern from "passes/tile_product.h" nogil:
    void add_tile_product(
        const float* tile, long long rows, long long size, const float* v, float* z
    )


def tile_product(tile, vector):
    """tileᵀ·tile·vector, for a copy of dense rows on the set. All are in float32."""
    cdef int64_t rows = len(tile), size = len(vector)
    product = np.zeros(size, np.float32)
    cdef const float* x = <const float*>reading(tile, "float32", rows * size)
    cdef const float* v = <const float*>reading(vector, "float32", size)
    cdef float* z = <float*>writing(product, "float32", size)
    with nogil:
        add_tile_product(x, rows, size if rows else 0, v, z)
    return product
