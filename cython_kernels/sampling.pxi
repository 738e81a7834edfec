# Which rows a local pass of the default method visits, and in what order.
# A visit is window·WINDOW + the row's place in the window.

cdef struct Record:  # what the local pass needs to know of a row, in a quarter of a cache line
    Anchor anchor
    float gain  # weight / sampling rate
    float norm  # squared, as the local pass sees the row


@cython.final
cdef class Sampler:
    cdef Fit fit
    cdef Record* records
    cdef float* shares  # softmax's probabilities, rows × outputs
    cdef int64_t* visits
    cdef int64_t room
    cdef uint64_t random
    cdef object _arrays
    cdef readonly int64_t count
    cdef readonly double smoothness
    """The largest curvature of a visit."""
    cdef readonly double curvature
    """The loss's mean curvature."""

    def __init__(self, Fit fit, int64_t most_visits):
        cdef int outputs = fit.loss.outputs
        self.fit, self.room = fit, most_visits + 1
        self._arrays = records, shares, visits = (
            np.zeros((fit.rows, 4), np.float32),
            np.empty(fit.rows * outputs if outputs > 1 else 0, np.float32),
            np.empty(self.room + 2, np.int64),
        )
        self.records = <Record*>writing(records, "float32", 0)
        self.shares = <float*>writing(shares, "float32", 0)
        self.visits = <int64_t*>writing(visits, "int64", 0)

    cdef double take_anchors(self, Fit fit) noexcept nogil:
        """Leaves each row's curvature in its `gain`, and returns the sum of the weights."""
        cdef Tile* tile = &fit.tile
        cdef Loss loss = fit.loss
        cdef int64_t first = 0, row
        cdef int count, i, k
        cdef double total = 0, weight = 0
        while first < fit.rows:
            count = min(fit.rows - first, <int64_t>TILE)
            fit.derive_rows(first, count)
            if loss.kind == HUBER:  # the secant: how fast the slope changes on the way to zero
                for i in range(count):
                    tile.curvatures[i] *= 1 if tile.curvatures[i] == 1 else 1e3
            for i in range(count):
                row = first + i
                self.records[row].gain = tile.curvatures[i]
                self.records[row].anchor = anchor(
                    loss, fit.y[row], fit.margins[row], tile.slopes[i], tile.curvatures[i]
                )
            for k in range(loss.outputs if loss.outputs > 1 else 0):
                for i in range(count):
                    self.shares[(first + i) * loss.outputs + k] = tile.shares[k * TILE + i]
            total += dot_row(tile.curvatures, fit.weights_from(first), count, False)
            weight += dot_row(ONES, fit.weights_from(first), count, False)
            first += count
        self.curvature = total / weight if weight > 0 else 0
        return weight

    def plan(self, uint64_t seed, int64_t wanted, double by_curvature, double floor, double least):
        """Choose about `wanted` visits, in row order, by systematic resampling.

        The share `by_curvature` of them goes by Lᵢ = weight·curvature·norm, and the rest by weight.
        No row's curvature counts as less than `floor` times the mean, or than `least`.
        """
        cdef const Table* table = &self.fit.matrix.table
        cdef const double* weights = self.fit.weights
        cdef Record* records = self.records
        cdef int64_t* visits = self.visits
        cdef int64_t row, index, count = 0, target, visit, last = self.room
        cdef double weight, total = 0, position, s, rate, bend, largest = 0
        cdef double steep = steepness(self.fit.loss), plain, curved, share
        cdef float lowest
        cdef int i
        self.random, self.count = seed, 0
        with nogil:
            weight = self.take_anchors(self.fit)
            lowest = max(floor * self.curvature, least)
            for row in range(table.rows):
                records[row].gain = max(records[row].gain, lowest)
                total += (weights[row] if weights else 1) * records[row].gain * records[row].norm
        if not (weight > 0 and total <= DBL_MAX):
            return
        plain = (1 - by_curvature if total > 0 else 1) / weight
        curved = by_curvature / total if total > 0 else 0
        position = random_fraction(&self.random)
        with nogil:
            for index in range(table.count):
                for i in range(table.windows[index].count):
                    row, visit = table.windows[index].first + i, index * WINDOW + i
                    s = weights[row] if weights else 1
                    bend = <double>records[row].gain * records[row].norm
                    rate = plain + curved * bend
                    share = 1 / (rate * weight)
                    records[row].gain = steep * share
                    largest = max(largest, bend * share if s > 0 else 0.0)
                    position += wanted * s * rate
                    target = min(<int64_t>position, last)
                    visits[count], visits[count + 1] = visit, visit  # no branch for the usual 0-2
                    count += 2
                    while count < target:
                        visits[count] = ~visit  # marks it for scattering
                        count += 1
                    count = target
        self.count, self.smoothness = count, largest

    def visits_before(self, int64_t window):
        """Until `mix` is called: how many visits fall in earlier windows."""
        cdef int64_t low = 0, high = self.count, middle
        while low < high:
            middle = (low + high) // 2
            if max(self.visits[middle], ~self.visits[middle]) < window * WINDOW:
                low = middle + 1
            else:
                high = middle
        return low

    cdef int check(self, int64_t start, int64_t stop) except -1:
        if not 0 <= start <= stop <= self.count:
            raise ValueError("the range is outside the visits")
        return 0

    def mix(self, int64_t start, int64_t stop, bint fully):
        """Shuffle a range of the visits.

        Short rows cost a cache miss each in a full shuffle. So unless `fully`, runs of neighbours
        are shuffled as wholes, and then the visits inside each few runs. A row's third and later
        visits go anywhere, or the rest of the pass would never feel that row.
        """
        self.check(start, stop)
        cdef int64_t* visits = self.visits + start
        cdef int64_t count = stop - start, i, j, k
        with nogil:
            for i in range(count):
                while visits[i] < 0:
                    visits[i] = ~visits[i]
                    j = i if fully else <int64_t>(random_fraction(&self.random) * count)
                    visits[i], visits[j] = visits[j], visits[i]
            if fully:
                shuffle(visits, count, &self.random)
            else:
                for i in range(count // RUN - 1, 0, -1):
                    j = <int64_t>(random_fraction(&self.random) * (i + 1))
                    for k in range(RUN):
                        visits[i * RUN + k], visits[j * RUN + k] = visits[j * RUN + k], visits[i * RUN + k]
                for i in range((count + TILE - 1) // TILE):
                    shuffle(visits + i * TILE, min(count - i * TILE, <int64_t>TILE), &self.random)
