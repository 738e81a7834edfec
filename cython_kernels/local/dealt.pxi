# The rows of one local pass: windows dealt from those of a rank's threads, and read in place.

cdef struct Origin:  # where a window's labels and margins are
    const double* y
    const double* margins
    int64_t stride


cdef inline int64_t dealt_to(uint64_t window, uint64_t threads) noexcept nogil:
    """Each deal starts at a random thread, so that no period of the file falls to one of them."""
    cdef uint64_t deal = window // threads
    return (window + random_bits(&deal) % threads) % threads


@cython.final
cdef class DealtRows:
    """The share of thread number `own`. `fits` has each thread's, and they must be alike."""

    cdef Fit fit
    cdef Origin* origins
    cdef readonly Matrix matrix
    cdef readonly object weights
    cdef readonly int64_t values
    cdef object _kept

    def __init__(self, list fits, int own):
        cdef Fit fit
        self.fit, self.matrix = fits[own], Matrix([], 0)
        if not self.fit.is_like(fits):
            raise ValueError("the fits are not alike")
        room = sum([(<Fit>other).matrix.table.count for other in fits]) // len(fits) + 2
        windows, origins = np.zeros(room * sizeof(Window), "u1"), np.zeros((room, 3), np.int64)
        self._kept, self.matrix._windows = (fits, origins), windows
        self.origins = <Origin*>writing(origins, "int64", 0)
        cdef Table* table = &self.matrix.table
        table[0] = self.fit.matrix.table
        table.windows, table.count, table.rows = <Window*>writing(windows, "uint8", 0), 0, 0

        is_alone, rows = len(fits) == 1, room * WINDOW
        self.weights = self.fit._arrays[1]
        if self.weights is not None and not is_alone:
            self.weights = np.zeros(rows)
        scales = self.fit.matrix._scales
        if scales is not None and not is_alone:
            scales = np.zeros(rows)
        cdef int64_t passed = 0
        for fit in fits:
            self.take(fit, passed, len(fits), own, scales)
            passed += fit.matrix.table.count
        table.windows[table.count].first = table.rows
        self.weights = None if self.weights is None else self.weights[: table.rows]
        self.matrix.scale_rows(scales)

    cdef take(self, Fit fit, int64_t passed, int threads, int own, scales):
        cdef Table* table = &self.matrix.table
        cdef double* weights = NULL
        cdef double* row_scales = NULL
        if threads > 1 and fit.weights:
            weights = <double*>writing(self.weights, "float64", 0)
        if threads > 1 and table.scales:
            row_scales = <double*>writing(scales, "float64", 0)
        cdef const double* given_scales = fit.matrix.table.scales
        cdef Window window
        cdef int64_t index, first
        with nogil:
            for index in range(fit.matrix.table.count):
                if dealt_to(passed + index, threads) != own:
                    continue
                window = fit.matrix.table.windows[index]
                first, window.first = window.first, table.rows
                if weights:
                    memcpy(weights + table.rows, fit.weights + first, 8 * window.count)
                if row_scales:
                    memcpy(row_scales + table.rows, given_scales + first, 8 * window.count)
                table.windows[table.count] = window
                self.origins[table.count] = Origin(fit.y + first, fit.margins + first, fit.rows)
                table.count += 1
                table.rows += window.count
                if window.indptr:
                    self.values += window.indptr[window.count] - window.indptr[0]
                else:
                    self.values += window.count * table.width

    @property
    def windows(self):
        return self.matrix.table.count
