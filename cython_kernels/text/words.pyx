"""Words in bulk: cutting sentences into them, hashing them, and numbering them.

Words are three arrays: UTF-8 bytes, and where in those each word starts and ends.
"""

import numpy as np

from libc.stdint cimport int32_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy

include "common/buffers.pxi"

cdef extern from "Python.h" nogil:  # these only look in tables
    bint Py_UNICODE_ISALNUM(uint32_t point)
    uint32_t Py_UNICODE_TOLOWER(uint32_t point)

ctypedef const unsigned char* text

cdef enum:
    FINAL_SIGMA = 0x3C2
    SIGMA = 0x3C3
    MARKS_END = 0x20000

MARKS_LENGTH = MARKS_END

cdef struct Spans:
    text letters
    const int64_t* starts
    const int64_t* ends
    int64_t count


cdef Spans spans_of(words) except *:
    letters, starts, ends = words
    cdef Spans spans
    spans.count, spans.letters = len(starts), <text>reading(letters, "uint8", 0)
    spans.starts = <const int64_t*>reading(starts, "int64", spans.count)
    spans.ends = <const int64_t*>reading(ends, "int64", spans.count)
    cdef int64_t i, size = len(letters)
    for i in range(spans.count):
        if not 0 <= spans.starts[i] <= spans.ends[i] <= size:
            raise ValueError("a word lies outside its letters")
    return spans


cdef inline uint64_t fnv(text p, int64_t size, uint64_t seed) noexcept nogil:
    cdef uint64_t state = seed ^ 0xCBF29CE484222325ULL
    cdef int64_t k
    for k in range(size):
        state = (state ^ p[k]) * 0x100000001B3ULL
    return state


def hashes(words, uint64_t seed):
    """FNV-1a of each word, from `seed`. Stored models depend on it, so it must never change."""
    cdef Spans given = spans_of(words)
    found = np.empty(given.count, np.uint64)
    cdef uint64_t* out = <uint64_t*>writing(found, "uint64", given.count)
    cdef int64_t i
    with nogil:
        for i in range(given.count):
            out[i] = fnv(given.letters + given.starts[i], given.ends[i] - given.starts[i], seed)
    return found


cdef inline uint32_t next_letter(
    text* cursor, text end, text marks, bint is_in_word
) noexcept nogil:
    """In lower case, or 0 if it can't be part of a word. See `terms` for `marks`."""
    cdef uint32_t point = cursor[0][0]
    cursor[0] += 1
    if point < 128:
        if (point | 32) - 97U < 26U:
            return point | 32
        return point if point - 48U < 10U or point == 95 else 0
    cdef int more = 1 + (point >= 0xE0) + (point >= 0xF0)
    if point < 0xC0 or end - cursor[0] < more:
        return 0
    point &= 0x3F >> more
    while more:
        point, more = point << 6 | (cursor[0][0] & 0x3F), more - 1
        cursor[0] += 1
    if point < 0x110000 and Py_UNICODE_ISALNUM(point):
        return SIGMA if marks and point == FINAL_SIGMA else Py_UNICODE_TOLOWER(point)
    return point if marks and is_in_word and point < MARKS_END and marks[point] else 0


cdef inline int put_letter(unsigned char* out, uint32_t point) noexcept nogil:
    cdef int more = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000), k
    out[0] = (0xFF80 >> more & 0xFF) | point >> 6 * more if more else point
    for k in range(1, more + 1):
        out[k] = 0x80 | (point >> 6 * (more - k) & 0x3F)
    return more + 1


def terms(sentences, int ngrams, marks):
    """The words of each sentence, and their runs of up to `ngrams`; and CSR's indptr for those.

    A word is two or more letters, digits or underscores, in lower case. Those of a run have one
    space between them. `marks` may be None, or have a byte for each code point: one that is not 0
    then goes on with a word, and Greek's two small sigmas are one letter. Stored models depend on
    all that, so it must never change.
    """
    cdef text is_mark = NULL if marks is None else <text>reading(marks, "uint8", MARKS_END)
    cdef Spans given = spans_of(sentences)
    cdef int64_t total = int((sentences[2] - sentences[1]).sum()) + given.count
    cdef int64_t room = (total // 3 + 1) * ngrams
    letters = np.empty(2 * total + 1, np.uint8)  # a small letter may be longer than its capital
    spans, indptr = np.empty((2, room), np.int64), np.zeros(given.count + 1, np.int64)
    cdef unsigned char* out = <unsigned char*>writing(letters, "uint8", 0)
    cdef int64_t* starts = <int64_t*>writing(spans, "int64", 0)
    cdef int64_t* ends = starts + room
    cdef int64_t* before = <int64_t*>writing(indptr, "int64", 0)
    cdef int64_t i, k, start, length, singles, size = 0, count = 0
    cdef int run
    cdef uint32_t point
    cdef text p, end
    with nogil:
        for i in range(given.count):
            p, end = given.letters + given.starts[i], given.letters + given.ends[i]
            while p < end:
                start, length = size, 0
                while p < end:
                    point = next_letter(&p, end, is_mark, length > 0)
                    if not point:
                        break
                    size, length = size + put_letter(out + size, point), length + 1
                if length < 2:
                    size = start
                else:
                    starts[count], ends[count], out[size] = start, size, 32
                    count, size = count + 1, size + 1
            singles = count
            for run in range(1, ngrams):
                for k in range(before[i], singles - run):
                    starts[count], ends[count] = starts[k], ends[k + run]
                    count += 1
            before[i + 1] = count
    return (letters[:size], spans[0, :count], spans[1, :count]), indptr


cdef inline uint64_t mark_of(text p, int64_t size) noexcept nogil:
    return fnv(p, size, 0) * 0x9E3779B97F4A7C15ULL >> 32


cdef class Lexicon:
    """Numbers words from 0, as they come. Any number of threads may `find`, while none adds."""

    cdef uint64_t* slots  # 0, or a word's mark above 32 bits that hold its number + 1
    cdef int64_t* edges
    cdef unsigned char* letters
    cdef int64_t count, mask, room

    def __cinit__(self):
        self.slots = <uint64_t*>calloc(16, sizeof(uint64_t))
        self.edges = <int64_t*>calloc(16, sizeof(int64_t))
        self.letters, self.mask, self.room = <unsigned char*>calloc(64, 1), 15, 64
        if not (self.slots and self.edges and self.letters):
            raise MemoryError

    def __dealloc__(self):
        free(self.slots)
        free(self.edges)
        free(self.letters)

    def __len__(self):
        return self.count

    cdef inline uint64_t* slot_of(self, text p, int64_t size, uint64_t mark) noexcept nogil:
        """The word's, or the empty one where it would go."""
        cdef int64_t k = mark & self.mask
        cdef int64_t* edge
        while self.slots[k]:
            if self.slots[k] >> 32 == mark:
                edge = self.edges + <uint32_t>self.slots[k] - 1
                if edge[1] - edge[0] == size and not memcmp(self.letters + edge[0], p, size):
                    break
            k = (k + 1) & self.mask
        return self.slots + k

    cdef bint double_slots(self) noexcept nogil:
        cdef int64_t mask = 2 * self.mask + 1, j, k
        cdef void* edges = realloc(self.edges, (mask // 2 + 2) * sizeof(int64_t))
        if not edges:
            return False
        self.edges = <int64_t*>edges
        cdef uint64_t* slots = <uint64_t*>calloc(mask + 1, sizeof(uint64_t))
        if not slots:
            return False
        for j in range(self.mask + 1):
            if self.slots[j]:
                k = self.slots[j] >> 32 & mask
                while slots[k]:
                    k = (k + 1) & mask
                slots[k] = self.slots[j]
        free(self.slots)
        self.slots, self.mask = slots, mask
        return True

    cdef int64_t add_one(self, text p, int64_t size) noexcept nogil:
        """−1 if there is no memory for it."""
        cdef uint64_t mark = mark_of(p, size)
        cdef uint64_t* slot = self.slot_of(p, size, mark)
        cdef int64_t used = self.edges[self.count]
        cdef void* larger
        if slot[0]:
            return <uint32_t>slot[0] - 1
        if used + size > self.room:
            larger = realloc(self.letters, 2 * (used + size))
            if not larger:
                return -1
            self.letters, self.room = <unsigned char*>larger, 2 * (used + size)
        if 2 * self.count > self.mask:
            if self.count >= 1 << 30 or not self.double_slots():
                return -1
            slot = self.slot_of(p, size, mark)
        memcpy(self.letters + used, p, size)
        self.count += 1
        self.edges[self.count], slot[0] = used + size, mark << 32 | self.count
        return self.count - 1

    def add(self, words):
        """Each word's number."""
        cdef Spans given = spans_of(words)
        found = np.empty(given.count, np.int32)
        cdef int32_t* out = <int32_t*>writing(found, "int32", given.count)
        cdef int64_t i
        with nogil:
            for i in range(given.count):
                out[i] = self.add_one(
                    given.letters + given.starts[i], given.ends[i] - given.starts[i]
                )
                if out[i] < 0:
                    with gil:
                        raise MemoryError
        return found

    def find(self, words):
        """Each word's number, or −1."""
        cdef Spans given = spans_of(words)
        found = np.empty(given.count, np.int32)
        cdef int32_t* out = <int32_t*>writing(found, "int32", given.count)
        cdef int64_t i, size
        cdef text p
        with nogil:
            for i in range(given.count):
                p, size = given.letters + given.starts[i], given.ends[i] - given.starts[i]
                out[i] = <int32_t><uint32_t>self.slot_of(p, size, mark_of(p, size))[0] - 1
        return found

    def words(self):
        """All of them, by their numbers, and side by side."""
        edges = np.empty(self.count + 1, np.int64)
        letters = np.empty(self.edges[self.count], np.uint8)
        memcpy(writing(edges, "int64", 0), self.edges, edges.nbytes)
        memcpy(writing(letters, "uint8", 0), self.letters, letters.nbytes)
        return letters, edges[: self.count], edges[1:]
