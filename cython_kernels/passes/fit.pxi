# The loss on a Worker's rows at the current margins, and the gradient pass.

cdef inline void add_exactly(double* total, double* lost, double term) noexcept nogil:
    """Kahan's sum. Near the optimum the objective's last digits decide which step is taken."""
    cdef double corrected = term - lost[0]
    cdef double after = total[0] + corrected
    lost[0] = (after - total[0]) - corrected
    total[0] = after


cdef double ONES[TILE]
for _row in range(TILE):
    ONES[_row] = 1


cdef Loss checked_loss(str kind, targets, int outputs) except *:
    if kind not in LOSSES:
        raise ValueError(f"the kernels have no loss {kind!r}")
    cdef bint is_softmax = LOSSES[kind] == SOFTMAX
    if is_softmax != (outputs > 1):
        raise ValueError(f"{kind} can't have {outputs} outputs")
    if is_softmax and len(targets) and not 0 <= targets.min() <= targets.max() < outputs:
        raise ValueError("a class number is out of range")
    return Loss(LOSSES[kind], 1, 1e-300, outputs)  # the formulas divide by the smoothing


@cython.final
cdef class Fit:
    """A loss, and the arrays by row that it works on. `margins` is outputs × rows."""

    cdef Matrix matrix
    cdef Loss loss
    cdef Tile tile
    cdef int64_t rows
    cdef const double* y
    cdef const double* weights
    cdef const double* offsets
    cdef double* margins
    cdef object _arrays

    def __init__(self, Matrix matrix, str kind, targets, weights, offsets, margins):
        self.matrix, self.rows = matrix, matrix.table.rows
        self.loss = checked_loss(kind, targets, len(margins))
        scratch = np.zeros((2, self.loss.outputs, TILE))
        self._arrays = targets, weights, offsets, margins, scratch
        self.y = <const double*>reading(targets, "float64", self.rows)
        self.weights = <const double*>optional(weights, "float64", self.rows)
        self.offsets = <const double*>optional(offsets, "float64", self.rows)
        self.margins = <double*>writing(margins, "float64", self.loss.outputs * self.rows)
        self.tile.slopes = <double*>writing(scratch[0], "float64", 0)
        self.tile.shares = <double*>writing(scratch[1], "float64", 0)

    def set_parameter(self, double parameter):
        self.loss.parameter = parameter

    def set_smoothing(self, double smoothing):
        self.loss.smoothing = max(smoothing, 1e-300)

    def is_like(self, list others):
        """Whether their rows are stored as these are, so that `DealtRows` can mix them."""
        cdef Fit other
        for other in others:
            if not self.matrix.is_like(other.matrix) or other.loss.outputs != self.loss.outputs:
                return False
            if (self._arrays[1] is None) != (other._arrays[1] is None):
                return False
        return True

    cdef inline const double* weights_from(self, int64_t first) noexcept nogil:
        return self.weights + first if self.weights else ONES

    cdef inline void derive_rows(self, int64_t first, int count) noexcept nogil:
        derive(self.loss, self.y + first, self.margins + first, self.rows, count, &self.tile)

    cdef void refresh(
        self, const Window* window, const double* w, const double* b, bint together
    ) noexcept nogil:
        cdef const Table* table = &self.matrix.table
        cdef double* m
        cdef int i, k
        if together:
            class_products(table, window, w, self.loss.outputs, self.margins + window.first)
        for k in range(self.loss.outputs):
            m = self.margins + k * self.rows + window.first
            if not together:
                products(table, window, w + k * table.width, m)
            for i in range(window.count):
                m[i] += b[k] + (self.offsets[window.first + i] if self.offsets else 0)

    cdef void weigh_slopes(
        self, int64_t first, int count, double* squares, double* flows
    ) noexcept nogil:
        """Multiply the tile's slopes by the rows' weights, and add them to the sums."""
        cdef const double* weights = self.weights_from(first)
        cdef int outputs = self.loss.outputs, i, k
        cdef double* slopes
        cdef double weighted[TILE]
        for k in range(outputs):
            slopes = self.tile.slopes + k * TILE
            for i in range(count):
                weighted[i] = weights[i] * slopes[i]
            squares[k] += dot_row(weighted, slopes, count, False)
            memcpy(slopes, weighted, count * sizeof(double))
            if outputs > 1:
                for i in range(count):
                    flows[<int>self.y[first + i] * outputs + k] += slopes[i]
        if outputs == 1:
            for i in range(count):
                weighted[i] = max(weighted[i], 0.0)
            flows[0] += dot_row(weighted, ONES, count, False)
            for i in range(count):
                weighted[i] -= self.tile.slopes[i]
            flows[1] -= dot_row(weighted, ONES, count, False)

    def add_gradient(self, span, coef, intercept, gradient, squares, flows):
        """Add the span's Σ s·slope·x to `gradient`, and return its Σ s·loss.

        With `coef`, the margins are first computed afresh. `squares` gets Σ s·slope² for each
        output. `flows` gets Σ s·slope for each group of rows and each output; the groups are the
        classes for softmax, and otherwise the rows with positive and with negative slopes.
        """
        cdef const Table* table = &self.matrix.table
        cdef int64_t start, stop, index, k, outputs = self.loss.outputs
        start, stop = self.matrix._span(span)
        cdef bint reads_together = is_side_by_side(table, coef)
        cdef bint adds_together = is_side_by_side(table, gradient)
        coef = coef.T if reads_together else coef
        gradient = gradient.T if adds_together else gradient
        cdef const double* w = <const double*>optional(coef, "float64", outputs * table.width)
        cdef const double* b = <const double*>optional(intercept, "float64", outputs)
        cdef bint afresh = coef is not None and intercept is not None
        cdef double* z = <double*>writing(gradient, "float64", outputs * table.width)
        cdef double* sums = <double*>writing(squares, "float64", outputs)
        cdef double* groups = <double*>writing(flows, "float64", max(outputs * outputs, 2))
        cdef const Window* window
        cdef double total = 0, lost = 0
        with nogil:
            for index in range(start, stop):
                window = table.windows + index
                if afresh:
                    self.refresh(window, w, b, reads_together)
                self.derive_rows(window.first, window.count)
                add_exactly(&total, &lost, dot_row(
                    self.tile.values, self.weights_from(window.first), window.count, False
                ))
                self.weigh_slopes(window.first, window.count, sums, groups)
                if adds_together:
                    class_accumulate(table, window, self.tile.slopes, outputs, z)
                for k in range(0 if adds_together else outputs):
                    accumulate(
                        table, window, self.tile.slopes + k * TILE, z + k * table.width,
                        afresh and k == 0,
                    )
        return total

    def curvatures(self, out):
        """Each row's second derivative at its margin, or for softmax its probabilities."""
        self.copy_out(self.tile.shares if self.loss.outputs > 1 else self.tile.curvatures, out)

    def slopes(self, out):
        """Each row's first derivative."""
        self.copy_out(self.tile.slopes, out)

    cdef copy_out(self, const double* source, out):
        cdef int outputs = self.loss.outputs, count, k
        cdef double* found = <double*>writing(out, "float64", outputs * self.rows)
        cdef int64_t first = 0
        with nogil:
            while first < self.rows:
                count = min(self.rows - first, <int64_t>TILE)
                self.derive_rows(first, count)
                for k in range(outputs):
                    memcpy(found + k * self.rows + first, source + k * TILE, count * sizeof(double))
                first += count

    def correct_slopes(self, changes, squares, flows):
        """Replace changes t of the margins by s·Δ, with Δ as in `dual_change`. Returns Σ s·Δ·t.

        `squares` and `flows` get Δ's sums, for the groups of rows that `add_gradient` has.
        """
        cdef int outputs = self.loss.outputs, count, i, k, group
        cdef double* t = <double*>writing(changes, "float64", outputs * self.rows)
        cdef double* sums = <double*>writing(squares, "float64", outputs)
        cdef double* groups = <double*>writing(flows, "float64", max(outputs * outputs, 2))
        cdef const double* shares = self.tile.shares
        cdef int64_t first = 0, row
        cdef double cost = 0, mean, reach, own, change, weight
        with nogil:
            while first < self.rows:
                count = min(self.rows - first, <int64_t>TILE)
                self.derive_rows(first, count)
                for i in range(count):
                    row, weight, mean, reach = first + i, self.weights_from(first)[i], 0, 1
                    for k in range(outputs if outputs > 1 else 0):
                        mean += shares[k * TILE + i] * t[k * self.rows + row]
                    for k in range(outputs if outputs > 1 else 0):
                        reach = max(reach, 2 * fabs(t[k * self.rows + row] - mean))
                    group = <int>self.y[row] if outputs > 1 else self.tile.slopes[i] <= 0
                    for k in range(outputs):
                        own = t[k * self.rows + row] - mean
                        change = shares[k * TILE + i] * own / reach if outputs > 1 else dual_change(
                            self.loss, self.y[row], self.margins[row], self.tile.curvatures[i], own
                        )
                        t[k * self.rows + row] = weight * change
                        cost += weight * change * own
                        sums[k] += weight * change * change
                        groups[group * outputs + k] += weight * change
                first += count
        return cost


def loss_values(str kind, double parameter, targets, margins):
    """Each row's loss."""
    cdef int64_t rows = len(targets), first = 0
    cdef Loss loss = checked_loss(kind, targets, len(margins))
    values, scratch = np.empty(rows), np.empty((2, loss.outputs, TILE))
    cdef const double* y = <const double*>reading(targets, "float64", rows)
    cdef const double* m = <const double*>reading(margins, "float64", loss.outputs * rows)
    cdef double* out = <double*>writing(values, "float64", rows)
    cdef Tile tile
    cdef int count
    tile.slopes = <double*>writing(scratch[0], "float64", 0)
    tile.shares, loss.parameter = <double*>writing(scratch[1], "float64", 0), parameter
    with nogil:
        while first < rows:
            count = min(rows - first, <int64_t>TILE)
            derive(loss, y + first, m + first, rows, count, &tile)
            memcpy(out + first, tile.values, count * sizeof(double))
            first += count
    return values
