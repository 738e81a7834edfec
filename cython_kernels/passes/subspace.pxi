# The loss, with its derivatives, on a small subspace around the current margins. No row is read.
#
# The subspace is spanned by two directions, whose margins are cached, and by each output's
# coefficient on a few features: the intercept and the heavy columns. A point in it is
# (direction, previous step, features of output 0, features of output 1, …).

@cython.final
cdef class Subspace:
    cdef Fit fit
    cdef double* directions  # 2 × outputs × rows
    cdef const void* columns  # heavy × rows
    cdef const double* centres
    cdef bint single
    cdef int heavy, features
    cdef readonly int size
    cdef double* values  # a tile of each feature
    cdef double* moved  # a tile of each output
    cdef double* means  # for softmax, a tile of each basis vector's mean under the probabilities
    cdef object _arrays

    def __init__(self, Fit fit, directions, columns, centres, bint intercept):
        cdef int64_t outputs = fit.loss.outputs
        self.fit, self.heavy, self.features = fit, len(columns), len(columns) + intercept
        self.size = 2 + outputs * self.features
        self.single = columns.dtype == "float32"
        scratch = np.ones((self.features + outputs + self.size, TILE))
        self._arrays = directions, columns, centres, scratch
        self.directions = <double*>writing(directions, "float64", 2 * outputs * fit.rows)
        self.columns = reading_reals(columns, self.single, self.heavy * fit.rows)
        self.centres = <const double*>reading(centres, "float64", self.heavy)
        self.values = <double*>writing(scratch, "float64", 0)
        self.moved = self.values + self.features * TILE
        self.means = self.moved + outputs * TILE

    cdef inline double* direction(self, int which, int output, int64_t first) noexcept nogil:
        return self.directions + (which * self.fit.loss.outputs + output) * self.fit.rows + first

    cdef inline const double* basis(self, int which, int output, int64_t first) noexcept nogil:
        """One output's margins along the directions (0, 1) and its own features (2, …)."""
        if which < 2:
            return self.direction(which, output, first)
        return self.values + (which - 2) * TILE

    cdef void move(self, const double* point, int64_t first, int count) noexcept nogil:
        """Set `moved` to the change in a tile's margins."""
        cdef int i, f, k
        cdef int64_t start
        cdef double factor, along = point[0], back = point[1]
        cdef double* out
        cdef const double* a
        cdef const double* b
        for f in range(self.heavy):
            out, start, factor = self.values + f * TILE, f * self.fit.rows + first, self.centres[f]
            if self.single:
                for i in range(count):
                    out[i] = (<const float*>self.columns)[start + i] - factor
            else:
                for i in range(count):
                    out[i] = (<const double*>self.columns)[start + i] - factor
        for k in range(self.fit.loss.outputs):
            out = self.moved + k * TILE
            a, b = self.direction(0, k, first), self.direction(1, k, first)
            for i in range(count):
                out[i] = along * a[i] + back * b[i]
            for f in range(self.features):
                a, factor = self.values + f * TILE, point[2 + k * self.features + f]
                for i in range(count):
                    out[i] += factor * a[i]

    cdef void differentiate(
        self, int64_t first, int count, double* gradient, double* hessian
    ) noexcept nogil:
        cdef Tile* tile = &self.fit.tile
        cdef const double* weights = self.fit.weights_from(first)
        cdef const double* vector
        cdef const double* curvatures
        cdef bint coupled = self.fit.loss.outputs > 1
        cdef double slopes[TILE]
        cdef double weighted[TILE]
        cdef double four[4]
        cdef int i, k, a, b, row
        if coupled:
            memset(self.means, 0, self.size * TILE * sizeof(double))
        for k in range(self.fit.loss.outputs):
            curvatures = tile.shares + k * TILE if coupled else tile.curvatures
            for i in range(count):
                slopes[i] = weights[i] * tile.slopes[k * TILE + i]
            for a in range(2 + self.features):
                vector, row = self.basis(a, k, first), a if a < 2 else a + k * self.features
                gradient[row] += dot_row(slopes, vector, count, False)
                for i in range(count):
                    weighted[i] = weights[i] * curvatures[i] * vector[i]
                for b in range(a + 1):
                    hessian[row * self.size + (b if b < 2 else b + k * self.features)] += dot_row(
                        weighted, self.basis(b, k, first), count, False
                    )
                if coupled:
                    for i in range(count):
                        self.means[row * TILE + i] += curvatures[i] * vector[i]
        for a in range(self.size if coupled else 0):  # softmax's Hessian is diag(p) − p·pᵀ
            for i in range(count):
                weighted[i] = weights[i] * self.means[a * TILE + i]
            for b in range(0, a - 2, 4):
                dot_four_rows(self.means + b * TILE, TILE, weighted, count, four, False)
                for k in range(4):
                    hessian[a * self.size + b + k] -= four[k]
            for b in range((a + 1) // 4 * 4, a + 1):
                hessian[a * self.size + b] -= dot_row(weighted, self.means + b * TILE, count, False)

    def evaluate(self, point):
        """Σ s·loss at the point, its gradient, and its Hessian's lower triangle, as one array."""
        answer = np.zeros(1 + self.size + self.size * self.size)
        cdef double* out = <double*>writing(answer, "float64", 0)
        cdef const double* at = <const double*>reading(point, "float64", self.size)
        cdef Fit fit = self.fit
        cdef int64_t first = 0
        cdef int count, i, k
        cdef double lost = 0
        with nogil:
            while first < fit.rows:
                count = min(fit.rows - first, <int64_t>TILE)
                self.move(at, first, count)
                for k in range(fit.loss.outputs):
                    for i in range(count):
                        self.moved[k * TILE + i] += fit.margins[k * fit.rows + first + i]
                derive(fit.loss, fit.y + first, self.moved, TILE, count, &fit.tile)
                add_exactly(out, &lost, dot_row(
                    fit.tile.values, fit.weights_from(first), count, False
                ))
                self.differentiate(first, count, out + 1, out + 1 + self.size)
                first += count
        return answer

    def advance(self, point):
        """Move the margins to the point. The move, less the features, becomes the previous step."""
        cdef const double* at = <const double*>reading(point, "float64", self.size)
        cdef Fit fit = self.fit
        cdef int64_t first = 0
        cdef double along = at[0], back = at[1]
        cdef double* margins
        cdef double* previous
        cdef const double* direction
        cdef int count, i, k
        with nogil:
            while first < fit.rows:
                count = min(fit.rows - first, <int64_t>TILE)
                self.move(at, first, count)
                for k in range(fit.loss.outputs):
                    margins = fit.margins + k * fit.rows + first
                    direction, previous = self.direction(0, k, first), self.direction(1, k, first)
                    for i in range(count):
                        previous[i] = along * direction[i] + back * previous[i]
                    for i in range(count):
                        margins[i] += self.moved[k * TILE + i]
                first += count
