# Which rows a local pass of the default method visits, and in what order.
# A visit is window·WINDOW + the row's place in the window.

cdef struct Record:  # what the local pass needs to know of a row, in a quarter of a cache line
    Anchor anchor
    float gain  # weight / sampling rate
    float norm  # squared, as the local pass sees the row


@cython.final
cdef class Sampler:
    """Each round: `weigh`, then `draw` for every span, then `arrange` for one span at a time."""

    cdef DealtRows dealt
    cdef Matrix matrix
    cdef Fit fit
    cdef const double* weights
    cdef Record* records
    cdef float* shares  # softmax's probabilities, rows × outputs
    cdef int32_t* counts  # visits to each row
    cdef uint32_t* touches  # visits to each column; NULL for dense rows
    cdef int64_t* visits
    cdef int64_t* runs  # the order of the runs of visits
    cdef int64_t room, run_length, arranged
    cdef double total_weight, total_smoothness
    cdef object _arrays, _order
    cdef readonly int64_t count
    cdef readonly double curvature  # the loss's mean
    cdef readonly double mean_smoothness  # of the rows
    cdef readonly double largest_smoothness  # of a visit: the paper's L

    def __init__(self, DealtRows dealt, touches):
        """`touches` is the number of rows that have each column, and is kept up to date.

        If it is not, `clear` must come first.
        """
        self.dealt, self.matrix, self.fit = dealt, dealt.matrix, dealt.fit
        cdef int64_t rows = self.matrix.table.rows, outputs = self.fit.loss.outputs
        self.weights = <const double*>optional(dealt.weights, "float64", rows)
        self._arrays = records, shares, counts, touches = (
            np.zeros((rows, 4), np.float32),
            np.empty(rows * outputs if outputs > 1 else 0, np.float32),
            np.ones(rows, np.int32),
            touches,
        )
        self.records = <Record*>writing(records, "float32", 0)
        self.shares = <float*>writing(shares, "float32", 0)
        self.counts = <int32_t*>writing(counts, "int32", 0)
        if not is_dense(&self.matrix.table):
            self.touches = <uint32_t*>writing(touches, "uint32", self.matrix.table.width)

    cdef void take_anchors(self) noexcept nogil:
        """Leaves each row's curvature in its `gain`."""
        cdef Tile* tile = &self.fit.tile
        cdef Loss loss = self.fit.loss
        cdef const double* weights
        cdef Origin origin
        cdef int64_t index, first
        cdef int count, i, k
        cdef double total = 0, weight = 0
        for index in range(self.matrix.table.count):
            origin, first = self.dealt.origins[index], self.matrix.table.windows[index].first
            count = self.matrix.table.windows[index].count
            derive(loss, origin.y, origin.margins, origin.stride, count, tile)
            pass_curvatures(loss, tile, count)
            for i in range(count):
                self.records[first + i].gain = tile.curvatures[i]
                self.records[first + i].anchor = anchor(
                    loss, origin.y[i], origin.margins[i], tile.slopes[i], tile.curvatures[i]
                )
            for k in range(loss.outputs if loss.outputs > 1 else 0):
                for i in range(count):
                    self.shares[(first + i) * loss.outputs + k] = tile.shares[k * TILE + i]
            weights = self.weights + first if self.weights else ONES
            total += dot_row(tile.curvatures, weights, count, False)
            weight += dot_row(ONES, weights, count, False)
        self.curvature, self.total_weight = total / weight if weight > 0 else 0, weight

    def weigh(self, double floor, double least):
        """Find each row's smoothness: its norm times its curvature.

        No curvature counts as less than `floor` times the mean, or than `least`. Returns whether
        there is anything to visit.
        """
        cdef const double* weights = self.weights
        cdef Record* records = self.records
        cdef double total = 0, row_smoothness
        cdef float lowest
        cdef int64_t row
        with nogil:
            self.take_anchors()
            lowest = max(floor * self.curvature, least)
            for row in range(self.matrix.table.rows):
                records[row].gain = max(records[row].gain, lowest)
                row_smoothness = (
                    (weights[row] if weights else 1) * records[row].gain * records[row].norm
                )
                total += row_smoothness
        self.count, self.largest_smoothness, self.total_smoothness = 0, 0, total
        if not (self.total_weight > 0 and total <= DBL_MAX):
            return False
        self.mean_smoothness = total / self.total_weight
        return True

    cdef inline void recount(self, const Window* window, int i, int64_t change) noexcept nogil:
        cdef Row row = row_of(&self.matrix.table, window, i)
        cdef uint32_t* touches = self.touches
        cdef int64_t k
        for k in range(row.length):
            prefetch(touches + row.indices[k + window.lookahead])
            touches[row.indices[k]] += change

    def clear(self):
        """Forget the visits. Where few rows will have any, counting those anew is the less work."""
        self._arrays[2].fill(0)
        self._arrays[3].fill(0)

    def draw(self, span, uint64_t seed, int64_t wanted, double by_smoothness):
        """Decide how often each of the span's rows is visited, for about `wanted` visits in all.

        The share `by_smoothness` of them goes by weight·smoothness, the rest by weight. A row's
        expected count is rounded up or down by a threshold that depends on `seed` alone. So with
        the same seed, counts change only as the curvature does, and `touches` is cheap to keep.
        """
        cdef const Table* table = &self.matrix.table
        cdef const double* weights = self.weights
        cdef const Window* window
        cdef Record* records = self.records
        cdef int64_t start, stop, row, index, total = 0
        start, stop = self.matrix._span(span)
        cdef bint is_curved = self.total_smoothness > 0
        cdef double plain = (1 - by_smoothness if is_curved else 1) / self.total_weight
        cdef double curved = by_smoothness / self.total_smoothness if is_curved else 0
        cdef double steep = steepness(self.fit.loss), largest = self.largest_smoothness
        cdef double s, rate, row_smoothness, share, threshold
        cdef uint64_t offset = random_bits(&seed)
        cdef int32_t counts[WINDOW]
        cdef int i
        with nogil:
            for index in range(start, stop):
                window = table.windows + index
                for i in range(window.count):
                    row = window.first + i
                    s = weights[row] if weights else 1
                    row_smoothness = <double>records[row].gain * records[row].norm
                    rate = plain + curved * row_smoothness
                    share = 1 / (rate * self.total_weight)
                    records[row].gain = steep * share
                    largest = max(largest, row_smoothness * share if s > 0 else 0.0)
                    # Multiples of the golden ratio are spread evenly over any run of rows.
                    threshold = <int32_t>((offset + row * 0x9E3779B97F4A7C15ULL) >> 40)
                    counts[i] = <int32_t>min(wanted * s * rate + (threshold + 0.5) / 16777216., 1e9)
                    total += counts[i]
                for i in range(window.count):
                    row = window.first + i
                    if self.touches and counts[i] != self.counts[row]:
                        self.recount(window, i, counts[i] - self.counts[row])
                    self.counts[row] = counts[i]
        self.count, self.largest_smoothness = self.count + total, largest

    cdef int64_t list_visits(self, int64_t start, int64_t stop, uint64_t* random) noexcept nogil:
        """First visits in row order, then second visits in row order, then the rest shuffled."""
        cdef const Window* windows = self.matrix.table.windows
        cdef const int32_t* counts
        cdef int64_t* visits = self.visits
        cdef int64_t index, count = 0, ordered = 0
        cdef int32_t most = 1, layer, i, _
        for layer in range(3):
            ordered = count
            for index in range(start, stop if layer < most else start):
                counts = self.counts + windows[index].first
                for i in range(windows[index].count):
                    visits[count] = index * WINDOW + i
                    count += counts[i] > layer
                    most = max(most, counts[i])
                    for _ in range(3, counts[i] if layer == 2 else 0):
                        visits[count] = index * WINDOW + i
                        count += 1
        shuffle(visits + ordered, count - ordered, random)
        return count

    def arrange(self, span, uint64_t seed, int64_t length):
        """Put the span's visits in runs of neighbours, and shuffle those. Returns their number.

        Memory gives short rows much faster in runs than one by one. A row's visits fall in
        different runs, since a second visit soon after the first is wasted.
        """
        if not 0 < length <= TILE:
            raise ValueError("a run must fit a tile")
        cdef int64_t start, stop, count, runs, k
        start, stop = self.matrix._span(span)
        cdef const Window* windows = self.matrix.table.windows
        count = self._arrays[2][windows[start].first : windows[stop].first].sum(dtype=np.int64)
        if count + length >= self.room or length < self.run_length:
            self.room, self._order = count + count // 16 + length + 1, None
            self._order = np.empty(self.room, np.int64), np.empty(self.room // length, np.int64)
            self.visits = <int64_t*>writing(self._order[0], "int64", 0)
            self.runs = <int64_t*>writing(self._order[1], "int64", 0)
        self.run_length, runs = length, (count + length - 1) // length
        with nogil:
            self.list_visits(start, stop, &seed)
            for k in range(count, runs * length):
                self.visits[k] = -1
            for k in range(runs):
                self.runs[k] = k * length
            shuffle(self.runs, runs, &seed)
        self.arranged = runs
        return runs

    cdef int check(self, int64_t start, int64_t stop) except -1:
        if not 0 <= start <= stop <= self.arranged:
            raise ValueError("the range is outside the runs")
        return 0
