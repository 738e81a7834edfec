# The inner loop of the paper's Algorithm 2, exactly, in O(non-zeros of the row) a step.
#
# With δ = u − w, a step is δ ← (1 − η(l2 + c))·δ − η·z − η·g·x. So δ = κ·v + β·z, where only v
# is touched by the row. The sum of the iterates is Σκ·v + Σβ·z + `rest`, where `rest` takes back
# what each change of v would otherwise add for the steps before it.

@cython.final
cdef class PaperPass:
    cdef Fit fit
    cdef double step, decay, proximal, weight_scale, smallest
    cdef double kappa, beta, kappa_sum, beta_sum
    cdef bint average, has_intercept
    cdef const double* z
    cdef const double* z_intercept
    cdef const double* factors
    cdef double* v
    cdef double* rest
    cdef double* small  # by output: the intercept's change, its sum, a row's margin, its old slope
    cdef int64_t steps
    cdef object _v, _rest, _small, _z, _arrays

    def __init__(
        self, Fit fit, z, z_intercept, factors, double step, double l2, double proximal,
        double weight_scale, bint average,
    ):
        """The step in column j is `step`·factors[j], and `z` already holds that factor."""
        cdef int64_t size = fit.loss.outputs * fit.matrix.table.width
        self.fit, self.step, self.proximal, self.average = fit, step, proximal, average
        self.decay, self.weight_scale, self.kappa = 1 - step * (l2 + proximal), weight_scale, 1
        self.smallest = 1e-4 if average else 1e-100  # `rest` cancels by as much as κ has fallen
        self.has_intercept = z_intercept is not None
        self._v, self._rest = np.zeros(size), np.zeros(size if average else 0)
        self._small, self._z = np.zeros((4, fit.loss.outputs)), z
        self._arrays = z_intercept, factors
        self.z = <const double*>reading(z, "float64", size)
        self.z_intercept = <const double*>optional(z_intercept, "float64", fit.loss.outputs)
        self.factors = <const double*>optional(factors, "float64", fit.matrix.table.width)
        self.v = <double*>writing(self._v, "float64", 0)
        self.rest = <double*>writing(self._rest, "float64", 0)
        self.small = <double*>writing(self._small, "float64", 0)

    cdef void fold(self) noexcept nogil:
        cdef int64_t j
        for j in range(self.fit.loss.outputs * self.fit.matrix.table.width):
            if self.average:
                self.rest[j] += self.kappa_sum * self.v[j]
            self.v[j] *= self.kappa
        self.kappa, self.kappa_sum = 1, 0

    cdef double product(self, Row row, int64_t start) noexcept nogil:
        """The stored row's product with one output's δ."""
        cdef const Table* table = &self.fit.matrix.table
        cdef double total = 0
        cdef int64_t k, j
        if table.storage == DENSE32:
            return (self.kappa * dot_row(row.values, self.v + start, row.length, True)
                    + self.beta * dot_row(row.values, self.z + start, row.length, True))
        if table.storage == DENSE64:
            return (self.kappa * dot_row(row.values, self.v + start, row.length, False)
                    + self.beta * dot_row(row.values, self.z + start, row.length, False))
        for k in range(row.length):
            j = start + row.indices[k]
            total += value_in(table, row, k) * (self.kappa * self.v[j] + self.beta * self.z[j])
        return total

    cdef void add(self, Row row, double factor, double* target) noexcept nogil:
        cdef Table table = self.fit.matrix.table
        cdef const double* factors = self.factors
        cdef int64_t k, j
        if table.storage == DENSE32 and not factors:
            for k in range(row.length):
                target[k] += factor * (<const float*>row.values)[k]
            return
        for k in range(row.length):
            j = row.indices[k] if row.indices else k
            target[j] += factor * value_in(&table, row, k) * (factors[j] if factors else 1)

    cdef void visit(self, int64_t number) noexcept nogil:
        cdef const Table* table = &self.fit.matrix.table
        cdef int64_t low = 0, high = table.count, middle
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if table.windows[middle].first <= number else (low, middle)
        cdef Row row = row_of(table, table.windows + low, number - table.windows[low].first)
        cdef int outputs = self.fit.loss.outputs, k
        cdef double* intercepts = self.small
        cdef double* margins = self.small + 2 * outputs
        cdef double* before = self.small + 3 * outputs
        cdef double scale = scale_of(table, number), g, move
        cdef double weight = self.fit.weights_from(number)[0] * self.weight_scale
        self.fit.derive_rows(number, 1)
        for k in range(outputs):
            before[k] = self.fit.tile.slopes[k * TILE]
            margins[k] = self.fit.margins[k * table.rows + number] + intercepts[k]
            margins[k] += scale * self.product(row, k * table.width)
        derive(self.fit.loss, self.fit.y + number, margins, 1, 1, &self.fit.tile)
        self.kappa *= self.decay
        self.beta = self.decay * self.beta - self.step
        if not self.smallest < fabs(self.kappa) < 1e100:
            self.fold()
        for k in range(outputs):
            g = weight * (self.fit.tile.slopes[k * TILE] - before[k])
            move = -self.step * g * scale / self.kappa
            self.add(row, move, self.v + k * table.width)
            if self.average:
                self.add(row, -self.kappa_sum * move, self.rest + k * table.width)
            if self.has_intercept:
                g += self.z_intercept[k] + self.proximal * intercepts[k]
                intercepts[k] -= self.step * g
                intercepts[outputs + k] += intercepts[k]
        self.kappa_sum += self.kappa
        self.beta_sum += self.beta
        self.steps += 1

    def run(self, rows):
        """Take one step on each of these rows, in order."""
        cdef int64_t count = len(rows), m
        cdef const int64_t* numbers = <const int64_t*>reading(rows, "int64", count)
        if count and not 0 <= rows.min() <= rows.max() < self.fit.rows:
            raise ValueError("a row is outside the matrix")
        with nogil:
            for m in range(count):
                self.visit(numbers[m])

    def result(self):
        """ũ − w, for the coefficients and then the intercepts."""
        z = self._z.reshape(-1)
        if not self.average:
            return np.concatenate([self.kappa * self._v + self.beta * z, self._small[0]])
        total = self.kappa_sum * self._v + self._rest + self.beta_sum * z
        return np.concatenate([total, self._small[1]]) / self.steps
