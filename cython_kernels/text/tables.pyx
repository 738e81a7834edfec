"""What pyarrow does not offer for tables: where CSV records lie, and rows put in order."""

import numpy as np

from libc.stdint cimport int32_t
from libc.stdlib cimport qsort

include "common/buffers.pxi"

ctypedef const unsigned char* text

cdef enum:
    QUOTE = 34
    BACKSLASH = 92
    LONGEST_SPREAD = 1 << 20  # bytes in a quoted cell that has line breaks

LONGEST_CELL = LONGEST_SPREAD


cdef inline bint is_break(unsigned char c) noexcept nogil:
    return c == b"\n" or c == b"\r"


cdef inline text after_quoted(
    text p, text end, unsigned char delimiter, int escape, bint is_last, bint* is_broken
) noexcept nogil:
    """From just inside a quoted cell to just after it, or NULL if more text must decide.

    A quote that no proper one closes is broken, and reaches only to the end of its line.
    """
    cdef text first_break = NULL
    while p < end and not (first_break and p - first_break > LONGEST_SPREAD):
        if p[0] == escape:
            p += 1 + (p + 1 < end)
        elif p[0] != QUOTE:
            if not first_break and is_break(p[0]):
                first_break = p
            p += 1
        elif p + 1 < end and p[1] == QUOTE:
            p += 2
        elif p + 1 == end or not first_break or p[1] == delimiter or is_break(p[1]):
            return p + 1
        else:
            break
    if p == end and not is_last:
        return NULL
    is_broken[0] = True
    return first_break if first_break else end


cdef inline bint seems_escaped(
    text cell, text p, text end, unsigned char delimiter
) noexcept nogil:
    """Whether a quoted cell, which is closed just before `p`, ends in \\" and then goes on."""
    cdef text last = p - 1
    while last > cell and last[0] == QUOTE:
        last -= 1
    while p < end and p[0] == 32:
        p += 1
    return last[0] == BACKSLASH and p < end and p[0] != delimiter and not is_break(p[0])


def records(bytes data, unsigned char delimiter, int escape, bint is_last, bytes watched):
    """(starts, ends, cells, filled, doubted) of the records that are not blank, and their bytes.

    `ends` leave the line break out. `cells` is −1 for a record with a broken quote. `filled` counts
    the cells up to the last that is not blank. `doubted` is 1 if a cell seems to have been written
    with a backslash for an escape, in a column whose byte in `watched` is not 0. `escape` is −1 if
    there is none. Unless `is_last`, an unfinished record is left out.
    """
    cdef int64_t count = 0, cells, filled, room = data.count(b"\n") + data.count(b"\r") + 1
    cdef int64_t columns = len(watched)
    cdef text is_watched = watched
    found = np.empty((5, room), np.int64)
    cdef int64_t* out = <int64_t*>writing(found, "int64", 0)
    cdef text begin = data
    cdef text end = begin + len(data)
    cdef text start = begin, p, cell
    cdef bint is_broken, is_doubted
    with nogil:
        while start < end:
            p, cell, cells, filled, is_broken = start, start, 1, 0, False
            is_doubted = False
            while p and p < end and not is_break(p[0]):
                if p[0] == delimiter:
                    p, cell, cells = p + 1, p + 1, cells + 1
                elif p[0] == QUOTE and p == cell:
                    p = after_quoted(p + 1, end, delimiter, escape, is_last, &is_broken)
                    if p and cells <= columns and is_watched[cells - 1]:
                        is_doubted |= seems_escaped(cell, p, end, delimiter)
                    filled = cells if p and (is_broken or p - cell > 2) else filled
                else:
                    filled = cells if p[0] > 32 else filled
                    p += 1 + (p[0] == escape and p + 1 < end)
            if not p or (p == end and not is_last):
                break
            if filled:
                out[count], out[room + count] = start - begin, p - begin
                out[2 * room + count], out[3 * room + count] = -1 if is_broken else cells, filled
                out[4 * room + count] = is_doubted
                count += 1
            start = p + (p < end)
    return found[:, :count], start - begin


cdef struct Entry:
    int32_t index
    double value


cdef int by_index(const void* one, const void* other) noexcept nogil:
    return (<Entry*>one).index - (<Entry*>other).index


cdef inline void sort_entries(Entry* entries, int64_t count) noexcept nogil:
    cdef int64_t j, k
    cdef Entry moved
    if count > 100:
        qsort(entries, count, sizeof(Entry), by_index)
        return
    for j in range(1, count):
        moved, k = entries[j], j
        while k and entries[k - 1].index > moved.index:
            entries[k], k = entries[k - 1], k - 1
        entries[k] = moved


def tidy(values, indices, indptr):
    """Sorts CSR rows in place, adds up an index's values, and drops zeros and indices below 0.

    Returns how many values are left.
    """
    cdef int64_t rows = len(indptr) - 1, i, k, count, start = 0, size = 0, longest = 0
    cdef int64_t* edges = <int64_t*>writing(indptr, "int64", max(rows, 0) + 1)
    for i in range(rows):
        if edges[0] or edges[i + 1] < edges[i]:
            raise ValueError("indptr must rise from 0")
        longest = max(longest, edges[i + 1] - edges[i])
    cdef double* value = <double*>writing(values, "float64", edges[rows])
    cdef int32_t* index = <int32_t*>writing(indices, "int32", edges[rows])
    scratch = np.empty(2 * longest)
    cdef Entry* entries = <Entry*>writing(scratch, "float64", 0)
    with nogil:
        for i in range(rows):
            count = 0
            for k in range(start, edges[i + 1]):
                if index[k] >= 0 and value[k] != 0:
                    entries[count].index, entries[count].value = index[k], value[k]
                    count += 1
            sort_entries(entries, count)
            for k in range(count):
                if k and entries[k].index == entries[k - 1].index:
                    value[size - 1] += entries[k].value
                else:
                    index[size], value[size] = entries[k].index, entries[k].value
                    size += 1
            start, edges[i + 1] = edges[i + 1], size
    return size
