# New numbers for the columns that occur, at a cost that does not depend on how many could.

cdef enum:
    BATCH = 2048  # ids between two looks at the table's room
    SIZE_CLASSES = 64

cdef struct IdEntry:
    int32_t key  # the id plus 1, so that 0 is an empty place
    int32_t mark


cdef inline uint32_t home_of(int32_t key, int shift) noexcept nogil:
    return (<uint32_t>key * 0x9E3779B1U) >> shift


cdef inline IdEntry* entry_of(IdEntry* entries, int32_t key, int shift) noexcept nogil:
    """The key's own, or the empty one that it would get."""
    cdef uint32_t at = home_of(key, shift)
    while (entries[at].key != key) & (entries[at].key != 0):
        at = (at + 1) & (0xFFFFFFFFU >> shift)
    return entries + at


@cython.final
cdef class IdTable:
    """A hash table that marks each distinct id with the number of those that came before it."""

    cdef IdEntry* entries
    cdef int shift
    cdef object _entries
    cdef readonly object ids, counts  # by mark; they have room for more
    cdef readonly int64_t size

    def __init__(self, int64_t expected):
        self.ids, self.counts = np.zeros(0, np.int32), np.zeros(0, np.uint32)
        self.reserve(expected + BATCH)

    cdef reserve(self, int64_t wanted):
        """The table is at most half full, unless there are over 2³¹ ids."""
        cdef int bits = min(bit_length(wanted - 1) + 1, 32)
        ids, counts = np.empty(1LL << bits - 1, np.int32), np.zeros(1LL << bits - 1, np.uint32)
        ids[: self.size], counts[: self.size] = self.ids[: self.size], self.counts[: self.size]
        self.ids, self.counts, self.shift, self._entries = ids, counts, 32 - bits, None
        self._entries = np.zeros((1LL << bits, 2), np.int32)
        self.entries = <IdEntry*>writing(self._entries, "int32", 0)
        cdef const int32_t* known = <const int32_t*>reading(ids, "int32", 0)
        cdef int64_t k
        with nogil:
            for k in range(self.size):
                prefetch(self.entries + home_of(known[min(k + 16, self.size - 1)] + 1, self.shift))
                entry_of(self.entries, known[k] + 1, self.shift)[0] = IdEntry(known[k] + 1, k)

    def add(self, ids, marks):
        """Count the ids, and write their marks. `marks` may be `ids`."""
        cdef int64_t k, first = 0, last, count = ids.size, size, room
        cdef const int32_t* given = <const int32_t*>reading(ids, "int32", count)
        cdef int32_t* out = <int32_t*>writing(marks, "int32", count)
        cdef int32_t* known
        cdef uint32_t* counts
        cdef IdEntry* entries
        cdef IdEntry* entry
        cdef int32_t key, mark
        cdef int shift
        while first < count:
            if self.size + BATCH > len(self.ids) and self.shift:
                self.reserve(2 * len(self.ids))
            known = <int32_t*>writing(self.ids, "int32", 0)
            counts = <uint32_t*>writing(self.counts, "uint32", 0)
            entries, shift, size, room = self.entries, self.shift, self.size, len(self.ids)
            with nogil:
                while first < count and (size + BATCH <= room or not shift):
                    last = min(first + BATCH, count)
                    for k in range(first, last):  # no branch asks whether an id is new
                        prefetch(entries + home_of(given[min(k + 32, count - 1)] + 1, shift))
                        key = given[k] + 1
                        entry, known[size] = entry_of(entries, key, shift), key - 1
                        mark = entry.mark + (<int32_t>size & -<int32_t>(entry.key == 0))
                        size += entry.key == 0
                        entry.key, entry.mark, out[k] = key, mark, mark
                    for k in range(first, last):
                        counts[out[k]] += 1
                    first = last
            self.size = size

    def find(self, ids, int32_t missing):
        """The ids' marks."""
        cdef int64_t k, count = ids.size
        marks = np.empty(count, np.int32)
        cdef const int32_t* given = <const int32_t*>reading(ids, "int32", count)
        cdef int32_t* out = <int32_t*>writing(marks, "int32", count)
        cdef const IdEntry* entry
        with nogil:
            for k in range(count):
                prefetch(self.entries + home_of(given[min(k + 32, count - 1)] + 1, self.shift))
                entry = entry_of(self.entries, given[k] + 1, self.shift)
                out[k] = entry.mark + (missing & -<int32_t>(entry.key == 0))
        return marks


def count_columns(indices, counts):
    """counts[j] += how often j occurs."""
    cdef int64_t k, size = indices.size
    cdef const int32_t* columns = <const int32_t*>reading(indices, "int32", size)
    cdef uint32_t* out = <uint32_t*>writing(counts, "uint32", 0)
    with nogil:
        for k in range(size):
            prefetch(out + columns[min(k + LOOKAHEAD, size - 1)])
            out[columns[k]] += 1


def renumber(indices, numbers, out):
    """out = numbers[indices]. `out` may be `indices`."""
    cdef int64_t k, size = indices.size
    cdef const int32_t* old = <const int32_t*>reading(indices, "int32", size)
    cdef const int32_t* lookup = <const int32_t*>reading(numbers, "int32", 0)
    cdef int32_t* new = <int32_t*>writing(out, "int32", size)
    with nogil:
        for k in range(size):
            prefetch(lookup + old[min(k + LOOKAHEAD, size - 1)])
            new[k] = lookup[old[k]]


cdef inline int bit_length(int64_t count) noexcept nogil:
    """From a double's exponent, so a count past 2⁵³ may get one more."""
    return max(<int>(bits_of(<double>count) >> 52) - 1022, 0)


def class_sizes(counts):
    """How many counts are in each class. A class spans a factor of two, the largest first."""
    cdef int64_t j, size = counts.size
    sizes = np.zeros((4, SIZE_CLASSES), np.int64)  # four, so that no addition waits for the last
    cdef const double* given = <const double*>reading(counts, "float64", size)
    cdef int64_t* out = <int64_t*>writing(sizes, "int64", 0)
    with nogil:
        for j in range(size):
            out[(j & 3) * SIZE_CLASSES + SIZE_CLASSES - 1 - bit_length(<int64_t>given[j])] += 1
    return sizes.sum(axis=0)


def place_by_class(counts, starts):
    """A counting sort: each count's place, where a class's follow each other from its start."""
    cdef int64_t j, size = counts.size
    places, starts = np.empty(size, np.int32), np.array(starts, np.int64)
    cdef const double* given = <const double*>reading(counts, "float64", size)
    cdef int64_t* free = <int64_t*>writing(starts, "int64", SIZE_CLASSES)
    cdef int32_t* out = <int32_t*>writing(places, "int32", size)
    cdef int own
    with nogil:
        for j in range(size):
            own = SIZE_CLASSES - 1 - bit_length(<int64_t>given[j])
            out[j] = free[own]
            free[own] += 1
    return places
