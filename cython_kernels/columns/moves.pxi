# Entries on their way between vectors that number their columns differently.
# An array is outputs × columns, in any order of memory, or else one row. Places are int32.

from cpython.buffer cimport PyBUF_RECORDS, PyBUF_RECORDS_RO

cdef enum:
    MOVED = 256  # columns at a time, so that a few cache lines serve all outputs

cdef struct Grid:
    char* start
    int64_t outputs, width
    int64_t down, across  # in entries
    int size  # of an entry
    bint is_real

ctypedef fused source_entry:
    float
    double
    int32_t
    int64_t


cdef Grid grid_of(array, bint is_written) except *:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_RECORDS if is_written else PyBUF_RECORDS_RO)
    cdef int last = view.ndim - 1, size = view.itemsize
    cdef Grid grid
    cdef bint is_sound = 0 <= last <= 1 and size in (4, 8) and view.format[1] == 0
    if is_sound:
        grid = Grid(
            <char*>view.buf, view.shape[0] if last else 1, view.shape[last],
            view.strides[0] // size, view.strides[last] // size, size, view.format[0] in b"fd",
        )
    PyBuffer_Release(&view)
    if not is_sound:
        raise ValueError(f"a kernel can't move {array.dtype} in {array.ndim} dimensions")
    return grid


cdef check_alike(Grid one, Grid other):
    if (one.outputs, one.size, one.is_real) != (other.outputs, other.size, other.is_real):
        raise ValueError("the arrays differ in their outputs or their type")


cdef inline void take_entries(
    const source_entry* x, Grid source, const int32_t* places, real* out, Grid target
) noexcept nogil:
    cdef int64_t first = 0, j, k
    cdef const source_entry* row
    while first < target.width:
        for k in range(target.outputs):
            row = x + k * source.down
            for j in range(first, min(first + MOVED, target.width)):
                out[k * target.down + j * target.across] = row[places[j] * source.across]
        first += MOVED


def take(source, places, out):
    """out = source[:, places], which it returns. Reals may lose digits on their way."""
    cdef Grid given = grid_of(source, False), target = grid_of(out, True)
    cdef const int32_t* at = <const int32_t*>reading(places, "int32", target.width)
    if not (given.is_real and target.is_real and given.outputs == target.outputs):
        check_alike(given, target)
    with nogil:  # whole numbers are moved as reals of their size, which keeps every bit
        if given.size == 8 and target.size == 8:
            take_entries(<const double*>given.start, given, at, <double*>target.start, target)
        elif given.size == 8:
            take_entries(<const double*>given.start, given, at, <float*>target.start, target)
        elif target.size == 8:
            take_entries(<const float*>given.start, given, at, <double*>target.start, target)
        else:
            take_entries(<const float*>given.start, given, at, <float*>target.start, target)
    return out


cdef inline void put_entries(
    const source_entry* x, Grid source, const int32_t* places, source_entry* out, Grid target,
    int64_t first, int64_t stop, bint adds,
) noexcept nogil:
    cdef int64_t j, k
    cdef source_entry* row
    while first < stop:
        for k in range(target.outputs):
            row = out + k * target.down
            if adds:
                for j in range(first, min(first + MOVED, stop)):
                    row[places[j] * target.across] += x[k * source.down + j * source.across]
            else:
                for j in range(first, min(first + MOVED, stop)):
                    row[places[j] * target.across] = x[k * source.down + j * source.across]
        first += MOVED


cdef void put_range(
    Grid source, const int32_t* places, Grid out, int64_t first, int64_t stop, bint adds
) noexcept nogil:
    cdef char* x = source.start
    if source.size == 8 and source.is_real:
        put_entries(<const double*>x, source, places, <double*>out.start, out, first, stop, adds)
    elif source.is_real:
        put_entries(<const float*>x, source, places, <float*>out.start, out, first, stop, adds)
    elif source.size == 8:
        put_entries(<const int64_t*>x, source, places, <int64_t*>out.start, out, first, stop, adds)
    else:
        put_entries(<const int32_t*>x, source, places, <int32_t*>out.start, out, first, stop, adds)


def put(values, places, out):
    """out[:, places] = values. It returns `out`."""
    cdef Grid given = grid_of(values, False), target = grid_of(out, True)
    cdef const int32_t* at = <const int32_t*>reading(places, "int32", given.width)
    check_alike(given, target)
    with nogil:
        put_range(given, at, target, 0, given.width, False)
    return out


@cython.final
cdef class Addend:
    """One term of a sum: `values` at some rising `places`. Several threads each add up a part."""

    cdef Grid grid
    cdef const int32_t* places
    cdef const int64_t* cuts
    cdef int64_t parts
    cdef object _arrays

    def __init__(self, values, places, cuts):
        """`cuts` are the edges of the parts, among the places."""
        self.grid, self._arrays = grid_of(values, False), (values, places, cuts)
        self.places = <const int32_t*>reading(places, "int32", self.grid.width)
        self.cuts, self.parts = <const int64_t*>reading(cuts, "int64", 2), len(cuts) - 1
        if self.cuts[0] < 0 or self.cuts[self.parts] > self.grid.width:
            raise ValueError("the cuts are outside the values")


def add_terms(list terms, int part, out):
    """Add one part of each term to `out`, always in their order."""
    cdef Grid target = grid_of(out, True)
    cdef Addend term
    cdef int k, count = len(terms)
    listed = np.empty(count, np.intp)
    cdef void** found = <void**>writing(listed, listed.dtype.name, count)
    for k, term in enumerate(terms):
        if not 0 <= part < term.parts:
            raise ValueError(f"a term has no part {part}")
        if term.grid.outputs != target.outputs or term.grid.size != target.size:
            check_alike(term.grid, target)
        found[k] = <void*>term
    with nogil:
        for k in range(count):
            put_range(
                (<Addend>found[k]).grid, (<Addend>found[k]).places, target,
                (<Addend>found[k]).cuts[part], (<Addend>found[k]).cuts[part + 1], True,
            )
