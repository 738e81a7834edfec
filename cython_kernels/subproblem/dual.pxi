# Coordinate ascent on the dual of a loss with corners and an l2 penalty, over some sparse rows.
#
# A row's loss is the largest slope·(margin − target) − softness·slope²/2 between two bounds. The
# coefficients are −rates·Σ weight·slope·x, and follow each change of a slope.

cdef struct DualRow:  # a line of the table
    double slope
    double low
    double high
    double target
    double weight
    double scale
    double reach  # how far the row's own margin falls for each unit of its slope
    double residual  # margin − target − softness·slope, when it was last visited


cdef inline double gathered_dot(const stored* x, Row row, const double* w) noexcept nogil:
    cdef double a = 0, b = 0
    cdef int64_t k
    for k in range(0, row.length - 1, 2):
        scalar_loop()
        a += value_at(x, k) * w[row.indices[k]]
        b += value_at(x, k + 1) * w[row.indices[k + 1]]
    if row.length & 1:
        a += value_at(x, row.length - 1) * w[row.indices[row.length - 1]]
    return a + b


cdef inline void scatter(
    const stored* x, Row row, double factor, const double* rates, double* w
) noexcept nogil:
    cdef int64_t k
    if rates:
        for k in range(row.length):
            w[row.indices[k]] += factor * value_at(x, k) * rates[row.indices[k]]
    else:
        for k in range(row.length):
            scalar_loop()
            w[row.indices[k]] += factor * value_at(x, k)


@cython.final
cdef class DualAscent:
    """The intercept has no penalty, so Σ weight·slope must be 0: the method of multipliers."""

    cdef Matrix matrix
    cdef Row* rows
    cdef DualRow* lines
    cdef const double* factors
    cdef double* coef
    cdef double softness, rate
    cdef public double intercept, intercept_rate, imbalance
    cdef object _arrays

    def __init__(
        self, Matrix matrix, table, coef, double softness, double rate, factors,
        double intercept_rate,
    ):
        """`table` and `coef` change in place. A column's rate is `rate` times its factor."""
        cdef const Table* given = &matrix.table
        cdef int64_t index
        cdef int i
        if matrix.dense:
            raise ValueError("the rows are not sparse")
        rows = np.empty(given.rows * sizeof(Row), np.uint8)
        self.matrix, self._arrays = matrix, (rows, table, coef, factors)
        self.rows = <Row*>writing(rows, "uint8", 0)
        self.lines = <DualRow*>writing(table, "float64", given.rows * sizeof(DualRow) // 8)
        self.coef = <double*>writing(coef, "float64", given.width)
        self.factors = <const double*>optional(factors, "float64", given.width)
        self.softness, self.rate, self.intercept_rate = softness, rate, intercept_rate
        for index in range(given.count):
            for i in range(given.windows[index].count):
                self.rows[given.windows[index].first + i] = row_of(given, given.windows + index, i)

    cdef inline void fetch(self, const int64_t* listed, int64_t at, int64_t last) noexcept nogil:
        """Ask for a coming row's values, and for where those of a later one are."""
        cdef int64_t later = listed[min(at + 24, last)], size = value_size(&self.matrix.table)
        cdef Row row = self.rows[listed[min(at + 8, last)]]
        scalar_loop()  # GCC drops a function that does nothing but prefetch
        prefetch(self.rows + later)
        prefetch(self.lines + later)
        prefetch(row.indices)
        prefetch(row.indices + row.length // 2)
        prefetch(row.indices + row.length)
        prefetch(row.values)
        prefetch(<const char*>row.values + row.length // 2 * size)
        prefetch(<const char*>row.values + row.length * size)

    cdef int64_t visit(
        self, const stored* like, int64_t* listed, int64_t count, double far, double* sums
    ) noexcept nogil:
        cdef double constant = self.matrix.table.constant, residual, change, end, room
        cdef int64_t at, number, kept = 0
        cdef DualRow* line
        cdef Row row
        for at in range(count):
            self.fetch(listed, at, count - 1)
            number = listed[at]
            row, line = self.rows[number], self.lines + number
            residual = gathered_dot(<const stored*>row.values, row, self.coef)
            residual *= constant * line.scale
            residual += self.intercept - self.intercept_rate * self.imbalance
            line.residual = residual = residual - line.target - self.softness * line.slope
            end = line.high if residual > 0 else line.low
            room, listed[kept] = end - line.slope, number
            kept += (room != 0) | (fabs(residual) <= far)
            sums[3] += row.length
            if room == 0 or residual == 0:
                continue
            change = room
            if self.softness * fabs(room) > fabs(residual):
                change = residual / self.softness
            sums[0] += line.weight * change * (residual - 0.5 * self.softness * change)
            sums[1] += residual * residual
            sums[2] += 1
            change = residual / (self.softness + line.reach + self.intercept_rate * line.weight)
            if fabs(change) < fabs(room):
                line.slope += change
            else:
                change, line.slope = room, end
            change *= line.weight
            self.imbalance += change
            scatter(
                <const stored*>row.values, row, -change * self.rate * constant * line.scale,
                self.factors, self.coef,
            )
        return kept

    cdef int64_t* checked(self, listed) except? NULL:
        if len(listed) and not 0 <= listed.min() <= listed.max() < self.matrix.table.rows:
            raise ValueError("a row is outside the matrix")
        return <int64_t*>writing(listed, "int64", len(listed))

    def sweep(self, listed, double far):
        """Visit the listed rows in their order. Those held at a bound by over `far` leave the list.

        Returns how many stay, at its front; the rows' Fenchel-Young terms as they were met; the
        residual's square on those that moved, and their number; and the values that were read.
        """
        cdef int64_t count = len(listed), kept
        cdef int64_t* order = self.checked(listed)
        cdef Storage storage = self.matrix.table.storage
        cdef double sums[4]
        memset(sums, 0, sizeof(sums))
        with nogil:
            if storage == CSR32:
                kept = self.visit(<const float*>NULL, order, count, far, sums)
            elif storage == CSR64:
                kept = self.visit(<const double*>NULL, order, count, far, sums)
            else:
                kept = self.visit(<const implicit*>NULL, order, count, far, sums)
        return kept, sums[0], sums[1], sums[2], sums[3]

    def add_squares(self, listed, weights, out):
        """out += Σ weight·x², over the listed rows. `weights` are by their place in the list."""
        cdef const Table* table = &self.matrix.table
        cdef int64_t at, k, count = len(listed)
        cdef const int64_t* order = self.checked(listed)
        cdef const double* given = <const double*>reading(weights, "float64", count)
        cdef double* sums = <double*>writing(out, "float64", table.width)
        cdef double weight
        cdef Row row
        with nogil:
            for at in range(count):
                self.fetch(order, at, count - 1)
                row = self.rows[order[at]]
                weight = given[at] * (table.constant * self.lines[order[at]].scale) ** 2
                for k in range(row.length):
                    sums[row.indices[k]] += weight * value_in(table, row, k) ** 2

    def measure(self, listed):
        """Find the listed rows' reach anew, since the columns' factors have changed."""
        cdef const Table* table = &self.matrix.table
        cdef int64_t at, k, count = len(listed)
        cdef const int64_t* order = self.checked(listed)
        cdef double total
        cdef DualRow* line
        cdef Row row
        if not self.factors:
            raise ValueError("the columns have no factors")
        with nogil:
            for at in range(count):
                self.fetch(order, at, count - 1)
                row, line, total = self.rows[order[at]], self.lines + order[at], 0
                for k in range(row.length):
                    total += self.factors[row.indices[k]] * value_in(table, row, k) ** 2
                line.reach = total * self.rate * line.weight * (table.constant * line.scale) ** 2
