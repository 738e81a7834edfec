# A Worker's sums for the curvature block: Σ weight·x·xᵀ, where x is a row on the block's columns.
# A symmetric matrix is packed: its lower triangle, row after row.

cdef extern from "passes/gram.h" nogil:
    enum:
        GRAM_PADDING
        PAIR_PADDING
        DOUBLES
    const double LEAST_VALUE
    void centre_row(
        const void* x, bint single, const double* centres, const double* scales, double scale,
        double root, long long n, void* out, bint to_single,
    )
    void add_narrow_gram(
        const float* tile, long long rows, long long stride, long long size, double* sums
    )
    void list_pairs(
        const int32_t* places, const double* values, int last, int32_t* cells, double* products
    )
    void add_strip(
        const int32_t* places, const double* values, int count, int always, double weight,
        long long stride, double* strip,
    )
    void add_pairs(int32_t* places, double* values, int count, double weight, double* sums)
    void add_weighted_pairs(
        const int32_t* cells, const double* products, int count, const double* weights,
        long long grams, double* sums,
    )

cdef enum:
    LISTED_PAIRS = 256  # so many are added up at a time
    NARROW_BYTES = 1 << 15  # of a narrow tile: a core's nearest cache

cdef struct Slot:
    int32_t place  # in x, or −1
    int32_t listed  # in a row's list, if all rows list it; or −1

ctypedef fused given:
    float
    double


cdef inline int64_t triangle(int64_t size) noexcept nogil:
    return size * (size + 1) >> 1


cdef inline double without_trace(double x) noexcept nogil:
    return x if fabs(x) > LEAST_VALUE else 0.0


cdef inline void gather(
    const given* row, const int64_t* columns, const double* centres, const double* scales,
    double scale, double root, int64_t count, real* out
) noexcept nogil:
    """Without `columns`, it takes the whole row."""
    cdef int64_t j
    if not columns and count >= DOUBLES:
        centre_row(row, given is float, centres, scales, scale, root, count, out, real is float)
        return
    for j in range(count):
        out[j] = without_trace(
            (scale * row[columns[j] if columns else j] - centres[j]) * (scales[j] * root)
        )


cdef struct Picker:
    const Table* table
    const int64_t* columns  # NULL for all, in their order
    const double* centres
    const double* scales
    const Slot* slots  # by column, for sparse rows
    const double* empty  # the x of an empty row
    int32_t* places  # a list of a row's non-zeros. It starts with the `always` of an empty row
    double* values
    double* whole  # scratch for an x
    int first  # 1 with an intercept
    int size
    int always


cdef inline void write_row(
    const Picker* picker, const Window* window, int i, double root, real* out
) noexcept nogil:
    """out = root·x."""
    cdef const Table* table = picker.table
    cdef Row row = row_of(table, window, i)
    cdef double scale = scale_of(table, window.first + i)
    cdef int first = picker.first, count = picker.size - first, j
    cdef int64_t k
    out[0] = without_trace(root)
    if table.storage == DENSE32:
        gather(
            <const float*>row.values, picker.columns, picker.centres, picker.scales, scale, root,
            count, out + first,
        )
    elif table.storage == DENSE64:
        gather(
            <const double*>row.values, picker.columns, picker.centres, picker.scales, scale, root,
            count, out + first,
        )
    else:
        for j in range(picker.size):
            out[j] = without_trace(root * picker.empty[j])
        for k in range(row.length):
            j = picker.slots[row.indices[k]].place - first
            if j >= 0:
                out[first + j] = without_trace(
                    (scale * value_in(table, row, k) - picker.centres[j]) * picker.scales[j] * root
                )


cdef inline int list_sparse(
    const Picker* picker, const stored* row, const int32_t* indices, int64_t length, double scale
) noexcept nogil:
    cdef const Slot* slots = picker.slots
    cdef const double* centres = picker.centres - picker.first
    cdef const double* scales = picker.scales - picker.first
    cdef int32_t* places = picker.places
    cdef double* values = picker.values
    cdef int64_t count = picker.always, size = picker.size, k, place, at
    for k in range(length):
        place, at = slots[indices[k]].place, slots[indices[k]].listed
        if place < 0 or (at < 0 and count == size):
            continue
        if at < 0:
            at, places[count] = count, place
            count += 1
        values[at] = (scale * value_at(row, k) - centres[place]) * scales[place]
    return count


cdef inline int list_row(const Picker* picker, const Window* window, int i) noexcept nogil:
    """Fill `places` and `values`, and return their length."""
    cdef const Table* table = picker.table
    cdef Row row = row_of(table, window, i)
    cdef double scale = scale_of(table, window.first + i)
    cdef int count = picker.always, j
    cdef const double* front = picker.empty
    if is_dense(table):
        write_row(picker, window, i, 1.0, picker.whole)
        front = picker.whole
        for j in range(picker.size):
            picker.places[count], picker.values[count] = j, front[j]
            count += (fabs(front[j]) > 0) > (fabs(picker.empty[j]) > 0)
    for j in range(picker.always):
        picker.values[j] = front[picker.places[j]]
    if is_dense(table):
        return count
    if table.storage == CSR_IMPLICIT:
        return list_sparse(picker, <const implicit*>row.values, row.indices, row.length, scale)
    if value_size(table) == 4:
        return list_sparse(picker, <const float*>row.values, row.indices, row.length, scale)
    return list_sparse(picker, <const double*>row.values, row.indices, row.length, scale)


@cython.final
cdef class BlockRows:
    """Row i's x is a 1, if there is an intercept, and then (row[columns] − centres)·scales.

    Its passes take the `weights` of a span, from its first row on. For sparse rows, −1 is a column
    that none of them has.
    """

    cdef Matrix matrix
    cdef Picker picker
    cdef object _arrays

    def __init__(self, Matrix matrix, columns, centres, scales, bint intercept):
        cdef int64_t count = len(columns), width = matrix.table.width
        if count and not matrix.dense - 1 <= columns.min() <= columns.max() < width:
            raise ValueError("the columns are outside the matrix")
        empty = np.concatenate([np.ones(int(intercept)), -centres * scales])
        always = np.flatnonzero(empty)
        slots = np.full((0 if matrix.dense else width + 1, 2), -1, np.int32)  # the last is for −1
        places = np.zeros(len(empty) + PAIR_PADDING, np.int32)
        values = np.zeros((2, len(empty) + 8))
        places[:len(always)] = always
        if not matrix.dense:
            slots[columns, 0] = np.arange(intercept, len(empty))
            slots[columns[always[intercept:] - intercept], 1] = np.arange(intercept, len(always))
        self.matrix, self._arrays = matrix, (columns, centres, scales, slots, empty, places, values)
        self.picker = Picker(
            &matrix.table,
            <const int64_t*>reading(columns, "int64", count),
            <const double*>reading(centres, "float64", count),
            <const double*>reading(scales, "float64", count),
            <const Slot*>reading(slots, "int32", 0),
            <const double*>reading(empty, "float64", 0),
            <int32_t*>writing(places, "int32", 0),
            <double*>writing(values[0], "float64", 0),
            <double*>writing(values[1], "float64", 0),
            intercept, len(empty), len(always),
        )
        if np.array_equal(columns, np.arange(count)):
            self.picker.columns = NULL

    cdef const double* _weights(self, span, weights, int64_t each) except? NULL:
        rows = self.matrix.rows_of(span)
        return <const double*>reading(weights, "float64", (rows.stop - rows.start) * each)

    def copy(self, span, weights, tile):
        """Fill the tile with √weight·x, for as many of the span's windows as it holds.

        Rows with no weight are left out. Returns the first window that was not read, and how many
        rows the tile has.
        """
        cdef const Window* windows = self.matrix.table.windows
        cdef const double* weight = self._weights(span, weights, 1)
        cdef int64_t index = span[0], stop = span[1], filled = 0, room = len(tile)
        cdef int64_t size = self.picker.size
        cdef bint single = tile.dtype == "float32"
        cdef void* out = writing(tile, "float32" if single else "float64", room * size)
        cdef double root
        cdef int i
        with nogil:
            while index < stop and filled + windows[index].count <= room:
                for i in range(windows[index].count):
                    root = sqrt(weight[i])
                    if root == 0:
                        continue
                    if single:
                        write_row(
                            &self.picker, windows + index, i, root, <float*>out + filled * size
                        )
                    else:
                        write_row(
                            &self.picker, windows + index, i, root, <double*>out + filled * size
                        )
                    filled += 1
                weight += windows[index].count
                index += 1
        return index, filled

    def add_narrow(self, span, weights, sums):
        """sums += Σ weight·x·xᵀ, from float32 products."""
        cdef const Window* windows = self.matrix.table.windows
        cdef const double* weight = self._weights(span, weights, 1)
        cdef int64_t index, start = span[0], stop = span[1], filled = 0, size = self.picker.size
        cdef int64_t stride = (size + GRAM_PADDING - 1) // GRAM_PADDING * GRAM_PADDING
        cdef int64_t room = max(NARROW_BYTES // 4 // stride, <int64_t>2 * WINDOW)
        scratch = np.zeros(room * stride + GRAM_PADDING, np.float32)
        cdef float* tile = <float*>writing(scratch, "float32", 0)
        cdef double* out = <double*>writing(sums, "float64", triangle(size))
        cdef int i
        tile += (64 - <uint64_t>tile % 64) // 4  # on a cache line
        with nogil:
            for index in range(start, stop):
                for i in range(windows[index].count):
                    if weight[i] != 0:
                        write_row(
                            &self.picker, windows + index, i, sqrt(weight[i]),
                            tile + filled * stride
                        )
                        filled += 1
                    if filled == room:
                        add_narrow_gram(tile, filled, stride, size, out)
                        filled = 0
                weight += windows[index].count
            add_narrow_gram(tile, filled, stride, size, out)

    def add_to_groups(self, rows, groups, factors, sums):
        """sums[c, groups[k]] += factors[k, c]·x, where x is that of rows[k]. Those must rise."""
        cdef const Picker* picker = &self.picker
        cdef const Window* window = picker.table.windows
        cdef int64_t size = picker.size, length = len(rows), parts = len(sums)
        cdef int64_t count = sums.shape[1], stop = picker.table.rows, c, j, k, listed = 0
        cdef const int64_t* row = <const int64_t*>reading(rows, "int64", length)
        cdef const int32_t* group = <const int32_t*>reading(groups, "int32", length)
        cdef const double* given = <const double*>reading(factors, "float64", parts * length)
        cdef double* out = <double*>writing(sums, "float64", parts * count * size)
        cdef bint dense = is_dense(picker.table)
        cdef unaliased target
        cdef double factor
        for k in range(length):
            if not ((row[k - 1] if k else 0) <= row[k] < stop and 0 <= group[k] < count):
                raise ValueError("a row or a group is out of range")
        with nogil:
            for k in range(length):
                while row[k] >= window.first + window.count:
                    window += 1
                if dense:
                    write_row(picker, window, row[k] - window.first, 1.0, picker.values)
                else:
                    listed = list_row(picker, window, row[k] - window.first)
                for c in range(parts):
                    factor, target = given[k * parts + c], out + (c * count + group[k]) * size
                    for j in range(size if dense else 0):
                        target[j] += factor * picker.values[j]
                    for j in range(listed):
                        target[picker.places[j]] += factor * picker.values[j]

    def add_products(self, span, weights, sums):
        """sums[:, c] += Σ weights[i, c]·x·xᵀ, by the pairs of each row's non-zeros.

        `weights` has one column, or a multiple of 8.
        """
        cdef const Window* windows = self.matrix.table.windows
        cdef int64_t index, start = span[0], stop = span[1], grams = weights.shape[1]
        if grams > 1 and grams % PAIR_PADDING:
            raise ValueError("the weights are not padded")
        cdef const double* weight = self._weights(span, weights, grams)
        cdef const Picker* picker = &self.picker
        cdef double* out = <double*>writing(sums, "float64", triangle(picker.size) * grams)
        if grams == 1:
            self._add_to_one(start, stop, weight, out)
            return
        room = LISTED_PAIRS + picker.size + PAIR_PADDING
        scratch = np.empty(room, np.int32), np.empty(room)
        cdef int32_t* cells = <int32_t*>writing(scratch[0], "int32", 0)
        cdef double* products = <double*>writing(scratch[1], "float64", 0)
        cdef const int32_t* places = picker.places
        cdef const double* values = picker.values
        cdef int i, a, count, listed = 0
        with nogil:
            for index in range(start, stop):
                for i in range(windows[index].count):
                    count = list_row(picker, windows + index, i)
                    for a in range(count):
                        list_pairs(places, values, a, cells + listed, products + listed)
                        listed += a + 1
                        if listed >= LISTED_PAIRS or a == count - 1:
                            add_weighted_pairs(cells, products, listed, weight, grams, out)
                            listed = 0
                    weight += grams

    cdef int _add_to_one(
        self, int64_t start, int64_t stop, const double* weight, double* out
    ) except -1:
        cdef const Window* windows = self.matrix.table.windows
        cdef const Picker* picker = &self.picker
        cdef int32_t* places = picker.places
        cdef double* values = picker.values
        cdef int i, a, count, place, always = picker.always
        cdef int64_t index, stride = (always + DOUBLES - 1) // DOUBLES * DOUBLES
        scratch = np.zeros(picker.size * stride)
        cdef double* strip = <double*>writing(scratch, "float64", 0)
        with nogil:
            for index in range(start, stop):
                for i in range(windows[index].count):
                    if weight[i]:
                        count = list_row(picker, windows + index, i)
                        add_strip(places, values, count, always, weight[i], stride, strip)
                        add_pairs(places + always, values + always, count - always, weight[i], out)
                weight += windows[index].count
            for place in range(picker.size):
                for a in range(always):
                    if places[a] <= place:
                        out[triangle(place) + places[a]] += strip[place * stride + a]
                    elif not picker.empty[place]:
                        out[triangle(places[a]) + place] += strip[place * stride + a]
        return 0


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
