# Passes with many outputs, a window of rows at a time. They keep no score.
#
# A model and a gradient are (1 + columns) × stride: the intercepts, and then a row of outputs for
# each column. Both are float32 or both float64, and the pass works in that type.

cdef struct Picked:
    # The rows of a window that have a weight.
    int count
    int64_t numbers[WINDOW]
    Row rows[WINDOW]

cdef struct Sweeper:
    const Table* table
    const double* weights
    Centres centres
    int64_t stride
    int outputs
    void* values  # dense: the picked rows, centred, and each after a 1; sparse: one row's
    void* scores  # a row of outputs for each picked row
    double* by_intercept  # the gradient's first row, with all its digits


cdef inline void pick(const Sweeper* by, const Window* window, Picked* picked) noexcept nogil:
    cdef int i
    picked.count = 0
    for i in range(window.count):
        picked.numbers[picked.count] = window.first + i
        picked.rows[picked.count] = row_of(by.table, window, i)
        picked.count += by.weights == NULL or by.weights[window.first + i] > 0


cdef inline void sparse_values(
    const Sweeper* by, const Picked* picked, int i, real* out
) noexcept nogil:
    cdef double scale = scale_of(by.table, picked.numbers[i])
    cdef int64_t k
    for k in range(picked.rows[i].length):
        scalar_loop()
        out[k] = scale * value_in(by.table, picked.rows[i], k)


cdef inline void fetch_outputs(
    const Sweeper* by, const Picked* picked, int i, const real* w
) noexcept nogil:
    """The start of each of a coming row's columns. The processor follows a longer run by itself."""
    cdef int64_t k, size = min(by.stride * <int64_t>sizeof(real), 256) - 63
    for k in range(picked.rows[i].length if i < picked.count else 0):
        fetch_all(w + (1 + <int64_t>picked.rows[i].indices[k]) * by.stride, size)


cdef void forward(
    const Sweeper* by, const Picked* picked, const real* w, bint is_constant
) noexcept nogil:
    """Fill `scores`. A model that `is_constant` has only its intercepts."""
    cdef real* x = <real*>by.values
    cdef real* scores = <real*>by.scores
    cdef int64_t size = by.table.width + 1, stride = by.stride, length
    cdef int i
    if is_dense(by.table):
        for i in range(picked.count):
            x[i * size] = 1
            write_centred(
                by.table, picked.rows[i], scale_of(by.table, picked.numbers[i]), by.centres,
                picked.rows[min(i + 2, picked.count - 1)].values, x + i * size + 1,
            )
        if real is float:
            multiply_floats(
                x, size, 1, picked.count, 1 if is_constant else size, w, scores, stride, False
            )
        else:
            multiply_doubles(
                x, size, 1, picked.count, 1 if is_constant else size, w, scores, stride, False
            )
        return
    for i in range(picked.count):
        length = 0 if is_constant else picked.rows[i].length
        if length:
            fetch_outputs(by, picked, i + 1, w)
            sparse_values(by, picked, i, x)
        if real is float:
            gather_outputs_floats(x, picked.rows[i].indices, length, w, stride, scores + i * stride)
        else:
            gather_outputs_doubles(
                x, picked.rows[i].indices, length, w, stride, scores + i * stride
            )


cdef void backward(const Sweeper* by, const Picked* picked, real* z, bint squares) noexcept nogil:
    """z += the rows, or their squares, times what now stands in `scores`."""
    cdef real* x = <real*>by.values
    cdef const real* slopes = <const real*>by.scores
    cdef int64_t size = by.table.width + 1, stride = by.stride, k
    cdef int i
    if is_dense(by.table):
        for k in range(picked.count * size if squares else 0):
            x[k] *= x[k]
        if real is float:
            multiply_floats(x, 1, size, size, picked.count, slopes, z, stride, True)
        else:
            multiply_doubles(x, 1, size, size, picked.count, slopes, z, stride, True)
    for i in range(0 if is_dense(by.table) else picked.count):
        fetch_outputs(by, picked, i + 1, z)
        sparse_values(by, picked, i, x)
        for k in range(picked.rows[i].length if squares else 0):
            x[k] *= x[k]
        if real is float:
            scatter_outputs_floats(
                x, picked.rows[i].indices, picked.rows[i].length, slopes + i * stride, stride, z
            )
        else:
            scatter_outputs_doubles(
                x, picked.rows[i].indices, picked.rows[i].length, slopes + i * stride, stride, z
            )
    for k in range(stride):
        by.by_intercept[k] += z[k]
        z[k] = 0


cdef struct SoftmaxSums:
    const int32_t* classes
    const double* factors  # see `OutputPass.softmax`
    void* flows
    double mean_weight
    double loss
    double lost
    double widest
    double slack


cdef inline double cut_slopes(
    real* slopes, int64_t stride, int own, const double* factors, double loss
) noexcept nogil:
    """Move some of the other classes' probability to the row's own; returns ≥ KL(new ‖ old).

    That is χ², but for the own class's term where the class is so unlikely that δ·loss is less.
    """
    cdef double factor = factors[own], others = -slopes[own], kept, squares, moved
    cdef int64_t k
    slopes[own] = 0
    kept = factor * dot_row(slopes, factors + stride, stride, real is float)
    squares = factor * factor * dot_row(slopes, factors + 2 * stride, stride, real is float)
    for k in range(stride):
        slopes[k] *= factor * factors[stride + k]
    slopes[own], moved = -kept, fabs(others - kept)
    return fabs(others - 2 * kept + squares) + moved * min(loss, moved * exponential(loss))


cdef void softmax_window(
    const Sweeper* by, const Picked* picked, SoftmaxSums* sums, ClassDraws sample, real* scores
) noexcept nogil:
    cdef int64_t stride = by.stride, k
    cdef double weight, total = 0
    cdef real factor
    cdef RowLoss found
    cdef real* slopes
    cdef real* flows
    cdef int i, own
    for i in range(picked.count):
        slopes, own = scores + i * stride, sums.classes[picked.numbers[i]]
        weight = by.weights[picked.numbers[i]] if by.weights else 1
        if real is float:
            found = softmax_row_floats(slopes, stride, own)
        else:
            found = softmax_row_doubles(slopes, stride, own)
        total += weight * found.loss
        sums.widest += weight * found.widest
        if sample is not None:
            draw_classes(sample, picked.numbers[i], slopes, own, weight / sums.mean_weight)
        factor = weight / sums.mean_weight
        if sums.factors:
            sums.slack += weight * cut_slopes(slopes, stride, own, sums.factors, found.loss)
        for k in range(stride if factor != 1 else 0):
            slopes[k] *= factor
        if sums.flows:
            flows = <real*>sums.flows + own * stride
            for k in range(stride):
                flows[k] += slopes[k]
    add_exactly(&sums.loss, &sums.lost, total)


cdef struct Labels:
    # A row of numbers for each row, or the places of its 1s among −1s.
    const void* values
    bint single
    int64_t width
    const int32_t* indices
    const int64_t* indptr


cdef inline void write_labels(
    const Labels* labels, int64_t row, int count, double* y
) noexcept nogil:
    cdef int64_t k
    if labels.indptr:
        for k in range(count):
            y[k] = -1
        for k in range(labels.indptr[row], labels.indptr[row + 1]):
            y[labels.indices[k]] = 1
    elif labels.single:
        for k in range(count):
            y[k] = (<const float*>labels.values)[row * labels.width + k]
    else:
        memcpy(y, <const double*>labels.values + row * labels.width, count * sizeof(double))


cdef void losses_window(
    const Sweeper* by, const Picked* picked, Loss loss, const Labels* labels, const double* offsets,
    double mean_weight, const double* wariness, unaliased sums, real* scores, real* curvatures,
) noexcept nogil:
    cdef int64_t stride = by.stride, row
    cdef int outputs = by.outputs, i, k
    cdef double weight, offset, slope
    cdef double y[TILE]
    cdef double margins[TILE]
    cdef double slopes[TILE]
    cdef real* own
    cdef Tile tile
    tile.slopes = slopes
    for i in range(picked.count):
        row, own = picked.numbers[i], scores + i * stride
        weight = (by.weights[row] if by.weights else 1) / mean_weight
        offset = offsets[row] if offsets else 0
        write_labels(labels, row, outputs, y)
        for k in range(outputs):
            margins[k] = own[k] + offset
        derive(loss, y, margins, 0, outputs, &tile)
        for k in range(outputs):
            slope = weight * slopes[k]
            own[k] = slope
            sums[k] += weight * tile.values[k]
            sums[TILE + k] += slope * slopes[k]
            sums[2 * TILE + k] += fabs(slope)
            sums[3 * TILE + k] += weight * tile.curvatures[k]
        for k in range(outputs if curvatures else 0):
            curvatures[row * stride + k] = weight * max(
                tile.curvatures[k], wariness[k] * fabs(slopes[k])
            )


cdef void curve_window(
    const Sweeper* by, const Picked* picked, real* scores, const real* curvatures
) noexcept nogil:
    cdef int64_t stride = by.stride, k
    cdef int i
    for i in range(picked.count):
        for k in range(stride):
            scores[i * stride + k] *= curvatures[picked.numbers[i] * stride + k]


@cython.final
cdef class OutputPass:
    """Its sums count a row by its weight over `mean_weight`, which keeps float32 in its range.

    They leave the gradient's first row at 0, and add to `by_intercept` in its place.
    """

    cdef Matrix matrix
    cdef Sweeper by
    cdef bint single, is_constant
    cdef unsigned mode
    cdef double mean_weight
    cdef const void* w
    cdef void* z
    cdef object _arrays

    def __init__(
        self, Matrix matrix, weights, double mean_weight, centres, int outputs, model, gradient,
        by_intercept, bint is_constant,
    ):
        """With no `gradient`, it only sums the losses."""
        cdef const Table* table = &matrix.table
        cdef int64_t stride = output_stride(outputs), size = table.width + 1
        self.matrix, self.mean_weight, self.is_constant = matrix, mean_weight, is_constant
        self.single = model.dtype == "float32"
        values = np.empty(size * (WINDOW if is_dense(table) else 1), model.dtype)
        scores = np.empty(WINDOW * stride + OUTPUT_PADDING, model.dtype)
        self._arrays = weights, centres, model, gradient, by_intercept, values, scores
        self.w = reading_reals(model, self.single, stride * (1 if is_constant else size))
        self.z = writing_reals(gradient, self.single, stride * size)
        cdef char* start = <char*>writing_reals(scores, self.single, 0)
        self.by = Sweeper(
            table,
            <const double*>optional(weights, "float64", table.rows),
            centres_of(table, centres),
            stride,
            outputs,
            writing_reals(values, self.single, 0),
            start + -<uint64_t>start % 64,
            <double*>writing(by_intercept, "float64", stride),
        )

    cdef void begin(self, int64_t index, Picked* picked) noexcept nogil:
        self.mode = flush_subnormals()
        pick(&self.by, self.by.table.windows + index, picked)
        if self.single:
            forward(&self.by, picked, <const float*>self.w, self.is_constant)
        else:
            forward(&self.by, picked, <const double*>self.w, self.is_constant)

    cdef void end(self, const Picked* picked, bint squares) noexcept nogil:
        if self.z and self.single:
            backward(&self.by, picked, <float*>self.z, squares)
        elif self.z:
            backward(&self.by, picked, <double*>self.z, squares)
        restore_subnormals(self.mode)

    def softmax(self, span, classes, factors, flows, ClassDraws sample):
        """Returns Σ s·loss, Σ s·`widest`, and what the `factors` add to the rows' terms of the gap.

        The padding's intercepts must be `NO_CLASS`. `flows` gets the slopes of each class's rows.
        `factors` are 3 × stride, and at most 1. A row's probability of another class is multiplied
        by the first for its own, and by the second for the other. The third is the second's square.
        """
        cdef int64_t start, stop, index, outputs = self.by.outputs
        start, stop = self.matrix._span(span)
        if sample is not None and sample.stride != self.by.stride:
            raise ValueError("the sample is for other classes")
        cdef SoftmaxSums sums = SoftmaxSums(
            <const int32_t*>reading(classes, "int32", self.by.table.rows),
            <const double*>optional(factors, "float64", 3 * self.by.stride),
            writing_reals(flows, self.single, outputs * self.by.stride),
            self.mean_weight, 0, 0, 0, 0,
        )
        cdef Picked picked
        with nogil:
            for index in range(start, stop):
                self.begin(index, &picked)
                if self.single:
                    softmax_window(&self.by, &picked, &sums, sample, <float*>self.by.scores)
                else:
                    softmax_window(&self.by, &picked, &sums, sample, <double*>self.by.scores)
                self.end(&picked, False)
        return sums.loss, sums.widest, sums.slack

    def losses(
        self, span, str kind, double parameter, targets, int64_t first, offsets, curvatures,
        wariness,
    ):
        """For outputs with a loss each: Σ s·loss, s·slope², s·|slope|, s·curvature.

        `targets` is an array, of which this takes the columns from `first` on; or the indices and
        the indptr of the 1s. `curvatures`, which is rows × stride, gets s times the loss's,
        or at least each output's `wariness` times the slope.
        """
        cdef int64_t start, stop, index, rows = self.by.table.rows, outputs = self.by.outputs
        start, stop = self.matrix._span(span)
        cdef Loss loss = checked_loss(kind, None, 1)
        cdef Labels labels = Labels(NULL, False, 0, NULL, NULL)
        if outputs > TILE:
            raise ValueError("too many outputs at a time")
        if isinstance(targets, tuple):
            labels.indptr = <const int64_t*>reading(targets[1], "int64", rows + 1)
            labels.indices = <const int32_t*>reading(targets[0], "int32", labels.indptr[rows])
        else:
            labels.single, labels.width = targets.dtype == "float32", targets.shape[1]
            if not 0 <= first <= labels.width - outputs:
                raise ValueError("the outputs are outside the targets")
            labels.values = <const char*>reading_reals(
                targets, labels.single, rows * labels.width
            ) + <int64_t>(first * targets.itemsize)
        found = np.zeros((4, TILE))
        cdef double* sums = <double*>writing(found, "float64", 0)
        cdef const double* added = <const double*>optional(offsets, "float64", rows)
        cdef void* bends = writing_reals(curvatures, self.single, rows * self.by.stride)
        cdef const double* floors = NULL
        if bends:
            floors = <const double*>reading(wariness, "float64", outputs)
        cdef Picked picked
        loss.parameter = parameter
        with nogil:
            for index in range(start, stop):
                self.begin(index, &picked)
                if self.single:
                    losses_window(
                        &self.by, &picked, loss, &labels, added, self.mean_weight, floors, sums,
                        <float*>self.by.scores, <float*>bends,
                    )
                else:
                    losses_window(
                        &self.by, &picked, loss, &labels, added, self.mean_weight, floors, sums,
                        <double*>self.by.scores, <double*>bends,
                    )
                self.end(&picked, False)
        return found[:, :outputs]

    def scores(self, span, out):
        """Into a float64 array of outputs × rows."""
        cdef int64_t start, stop, index, k, rows = self.by.table.rows
        start, stop = self.matrix._span(span)
        cdef double* found = <double*>writing(out, "float64", self.by.outputs * rows)
        cdef Picked picked
        cdef int i
        with nogil:
            for index in range(start, stop):
                self.begin(index, &picked)
                for k in range(self.by.outputs):
                    for i in range(picked.count):
                        found[k * rows + picked.numbers[i]] = element(
                            self.by.scores, i * self.by.stride + k, self.single
                        )
                self.end(&picked, False)

    def curved(self, span, curvatures, bint squares):
        """The Hessian's product with the model. With intercepts of 1 alone: Σ curvature·x."""
        cdef int64_t start, stop, index
        start, stop = self.matrix._span(span)
        cdef const void* bends = reading_reals(
            curvatures, self.single, self.by.table.rows * self.by.stride
        )
        cdef Picked picked
        with nogil:
            for index in range(start, stop):
                self.begin(index, &picked)
                if self.single:
                    curve_window(&self.by, &picked, <float*>self.by.scores, <const float*>bends)
                else:
                    curve_window(&self.by, &picked, <double*>self.by.scores, <const double*>bends)
                self.end(&picked, squares)


def count_among(scores, weights, starts, thresholds, sums):
    """Place each output's scores among its thresholds, which rise from its start to the next.

    sums[j] gets the weights of the scores that are equal to threshold j, and of those that are
    above it but below the next.
    """
    cdef int64_t outputs = len(scores), rows = scores.shape[1], k, i, low, count, half
    cdef const double* x = <const double*>reading(scores, "float64", outputs * rows)
    cdef const double* weight = <const double*>reading(weights, "float64", rows)
    cdef const int64_t* first = <const int64_t*>reading(starts, "int64", outputs + 1)
    cdef const double* at = <const double*>reading(thresholds, "float64", first[outputs])
    cdef double* out = <double*>writing(sums, "float64", 2 * first[outputs])
    cdef double score
    with nogil:
        for k in range(outputs):
            for i in range(rows if first[k + 1] > first[k] else 0):
                score, low, count = x[k * rows + i], first[k], first[k + 1] - first[k]
                if score < at[low]:
                    continue
                while count > 1:
                    half = count >> 1
                    low, count = low + half * (at[low + half] <= score), count - half
                out[2 * low + (score > at[low])] += weight[i]
