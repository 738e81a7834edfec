"""Passes over the rows of a model with smooth, random or absorbed terms.

A row has three parts. Its `numbers` are dense, and start with the intercept's 1. Its other plain
columns and its smooths are sparse. Together those are the block, X. Then it has one level of each
effect, which makes Z. The first effect is the largest, and the rows are sorted by its levels.
"""

cimport cython
import numpy as np

from libc.stdint cimport int32_t, uint64_t

include "common/buffers.pxi"

cdef extern from *:
    """
    #define prefetch(address) __builtin_prefetch(address)
    """
    void prefetch(const void* address) nogil

cdef enum:
    WIDEST = 8  # vectors that go through the rows together
    AHEAD = 16  # rows

cdef struct Effects:
    int64_t rows
    int count
    int64_t largest  # the first effect's levels
    const int32_t* codes  # rows × count, and numbered through all effects
    const double* amounts  # likewise, or NULL if all are 1

cdef struct Vectors:  # levels × stride, for the first effect and for the others
    const double* first
    const double* others
    double* out
    int64_t stride
    bint is_for_first


cdef inline double amount(const Effects* z, int64_t place) noexcept nogil:
    return z.amounts[place] if z.amounts else 1.0


cdef inline void curve_rows(
    const Effects z, const double* weights, const Vectors v, int width
) noexcept nogil:
    cdef double total[WIDEST]
    cdef const double* source
    cdef double* target
    cdef double value
    cdef int64_t row, place, later
    cdef int j, k
    for row in range(z.rows):
        place, later = row * z.count, min(row + AHEAD, z.rows - 1) * z.count
        for j in range(width):
            total[j] = 0
        if v.first:
            source, value = v.first + z.codes[place] * v.stride, amount(&z, place)
            for j in range(width):
                total[j] = value * source[j]
        for k in range(1, z.count if v.others else 0):
            prefetch(v.others + (z.codes[later + k] - z.largest) * v.stride)
            source = v.others + (z.codes[place + k] - z.largest) * v.stride
            value = amount(&z, place + k)
            for j in range(width):
                total[j] += value * source[j]
        if v.is_for_first:
            target, value = v.out + z.codes[place] * v.stride, weights[row] * amount(&z, place)
            for j in range(width):
                target[j] += value * total[j]
            continue
        for k in range(1, z.count):
            prefetch(v.out + (z.codes[later + k] - z.largest) * v.stride)
            target = v.out + (z.codes[place + k] - z.largest) * v.stride
            value = weights[row] * amount(&z, place + k)
            for j in range(width):
                target[j] += value * total[j]


cdef void curve_some(
    const Effects z, const double* weights, const Vectors v, int64_t left
) noexcept nogil:
    """With a constant width, a row's sums stay in registers."""
    if left >= WIDEST:
        curve_rows(z, weights, v, WIDEST)
    elif left == 1:
        curve_rows(z, weights, v, 1)
    elif left == 2:
        curve_rows(z, weights, v, 2)
    elif left == 3:
        curve_rows(z, weights, v, 3)
    elif left == 4:
        curve_rows(z, weights, v, 4)
    else:
        curve_rows(z, weights, v, left)


def survey(indices, indptr, int numbers, int block, int largest):
    """For CSR rows in the model's columns: their sparse values, their first effect's level, and
    how many effects they have. `numbers` and `block` count the intercept too.
    """
    cdef int64_t rows = len(indptr) - 1, row, k
    found = np.zeros((3, rows), np.int32)
    cdef int32_t* out = <int32_t*>writing(found, "int32", 3 * rows)
    cdef const int64_t* starts = <const int64_t*>reading(indptr, "int64", rows + 1)
    cdef const int32_t* columns = <const int32_t*>reading(indices, "int32", starts[rows])
    cdef int32_t column
    with nogil:
        for row in range(rows):
            for k in range(starts[row], starts[row + 1]):
                column = columns[k] + 1
                out[row] += (column >= numbers) & (column < block)
                out[2 * rows + row] += column >= block
                if block <= column < block + largest:
                    out[rows + row] = column - block
    return found


def sorted_places(codes, int64_t size):
    """Where each goes in a stable sort. They are from 0 to `size`."""
    cdef int64_t rows = len(codes), row
    counts, found = np.bincount(codes, minlength=size), np.empty(rows, np.int64)
    firsts = counts.cumsum() - counts
    cdef int64_t* free = <int64_t*>writing(firsts, "int64", size)
    cdef int64_t* out = <int64_t*>writing(found, "int64", rows)
    cdef const int32_t* own = <const int32_t*>reading(codes, "int32", rows)
    with nogil:
        for row in range(rows):
            out[row] = free[own[row]]
            free[own[row]] += 1
    return found


@cython.final
cdef class TermRows:
    """`edges` are where each effect's levels begin, and the last one's end."""

    cdef readonly object numbers, codes, amounts
    cdef object _arrays
    cdef Effects z
    cdef int64_t rows, width, block, levels
    cdef const int64_t* edges
    cdef const int64_t* indptr
    cdef double* dense
    cdef double* values
    cdef int32_t* indices

    def __init__(self, indptr, int64_t width, int64_t block, edges, bint has_amounts):
        """Empty rows, for `fill`. `width` is that of the numbers."""
        self.rows, self.width, self.block, self.levels = len(indptr) - 1, width, block, edges.max()
        count, stored = len(edges) - 1, indptr[self.rows]
        self.numbers = np.zeros((self.rows, width))
        self.numbers[:, 0] = 1
        self.codes = np.tile(edges[:count].astype(np.int32), (self.rows, 1))
        self.amounts = np.zeros(self.codes.shape) if has_amounts else None
        values, indices = np.zeros(stored), np.zeros(stored, np.int32)
        self._arrays = indptr, edges, values, indices
        self.edges = <const int64_t*>reading(edges, "int64", count + 1)
        self.indptr = <const int64_t*>reading(indptr, "int64", self.rows + 1)
        self.dense = <double*>writing(self.numbers, "float64", 0)
        self.values = <double*>writing(values, "float64", 0)
        self.indices = <int32_t*>writing(indices, "int32", 0)
        self.z = Effects(
            self.rows,
            count,
            edges[1] if count else 0,
            <const int32_t*>reading(self.codes, "int32", 0),
            <const double*>optional(self.amounts, "float64", 0),
        )

    def fill(self, values, indices, indptr, places):
        """From the CSR rows that were surveyed. Each goes to its place."""
        cdef int64_t rows = len(places), row, place, k, free, column
        cdef const int64_t* starts = <const int64_t*>reading(indptr, "int64", rows + 1)
        cdef const int32_t* columns = <const int32_t*>reading(indices, "int32", starts[rows])
        cdef const double* x = <const double*>reading(values, "float64", starts[rows])
        cdef const int64_t* to = <const int64_t*>reading(places, "int64", rows)
        if starts[rows] and indices.max() + 1 >= self.block + self.levels:
            raise ValueError("a column is outside the model")
        cdef int effect
        with nogil:
            for row in range(rows):
                place, effect = to[row], 0
                free = self.indptr[place]
                for k in range(starts[row], starts[row + 1]):
                    column = columns[k] + 1
                    if column < self.width:
                        self.dense[place * self.width + column] = x[k]
                    elif column < self.block:
                        self.indices[free], self.values[free] = column, x[k]
                        free += 1
                    else:
                        while column - self.block >= self.edges[effect + 1]:
                            effect += 1
                        column -= self.block
                        (<int32_t*>self.z.codes)[place * self.z.count + effect] = column
                        if self.z.amounts:
                            (<double*>self.z.amounts)[place * self.z.count + effect] = x[k]

    def multiply(self, vector, out):
        """out = [X Z]·vector."""
        cdef const double* w = <const double*>reading(vector, "float64", self.block + self.levels)
        cdef double* found = <double*>writing(out, "float64", self.rows)
        cdef int64_t row, k
        cdef double total
        with nogil:
            for row in range(self.rows):
                total = 0
                for k in range(self.width):
                    total += self.dense[row * self.width + k] * w[k]
                for k in range(self.indptr[row], self.indptr[row + 1]):
                    total += self.values[k] * w[self.indices[k]]
                for k in range(row * self.z.count, (row + 1) * self.z.count):
                    total += amount(&self.z, k) * w[self.block + self.z.codes[k]]
                found[row] = total

    cdef inline void add_block(self, int64_t row, double factor, double* out) noexcept nogil:
        cdef int64_t k
        for k in range(self.width):
            out[k] += factor * self.dense[row * self.width + k]
        for k in range(self.indptr[row], self.indptr[row + 1]):
            out[self.indices[k]] += factor * self.values[k]

    cdef inline void add_square(self, int64_t row, double weight, double* square) noexcept nogil:
        """Four neighbours, as a smooth has, go together. They reach above the diagonal."""
        cdef int64_t j = self.indptr[row], stop = self.indptr[row + 1], k, place
        cdef const int32_t* indices = self.indices
        cdef const double* values = self.values
        cdef double a, b, c, d, x
        cdef double* column
        cdef double* line
        for k in range(j, stop):
            line, x = square + indices[k] * self.block, weight * values[k]
            for place in range(self.width):
                line[place] += x * self.dense[row * self.width + place]
        while j < stop:
            column, a = square + indices[j], weight * values[j]
            if j + 3 < stop and indices[j + 3] == indices[j] + 3:
                b, c, d = weight * values[j + 1], weight * values[j + 2], weight * values[j + 3]
                for k in range(j, stop):
                    line, x = column + indices[k] * self.block, values[k]
                    line[0], line[1], line[2], line[3] = (
                        line[0] + a * x, line[1] + b * x, line[2] + c * x, line[3] + d * x
                    )
                j += 4
            else:
                for k in range(j, stop):
                    column[indices[k] * self.block] += a * values[k]
                j += 1

    def add_rows(self, factors, out):
        """out += [X Z]ᵀ·factors."""
        cdef const double* f = <const double*>reading(factors, "float64", self.rows)
        cdef double* sums = <double*>writing(out, "float64", self.block + self.levels)
        cdef int64_t row, k
        with nogil:
            for row in range(self.rows):
                self.add_block(row, f[row], sums)
                for k in range(row * self.z.count, (row + 1) * self.z.count):
                    sums[self.block + self.z.codes[k]] += f[row] * amount(&self.z, k)

    def add_gram(self, weights, square, crossed, diagonal):
        """Add XᵀWX's lower triangle, less the numbers' corner; ZᵀWX; and ZᵀWZ's diagonal.

        What it adds above that triangle means nothing.
        """
        cdef const double* w = <const double*>reading(weights, "float64", self.rows)
        cdef double* a = <double*>writing(square, "float64", self.block * self.block)
        cdef double* b = <double*>writing(crossed, "float64", self.levels * self.block)
        cdef double* d = <double*>writing(diagonal, "float64", self.levels)
        cdef int64_t row, k, later
        cdef double factor
        with nogil:
            for row in range(self.rows):
                self.add_square(row, w[row], a)
                later = min(<int64_t>AHEAD, self.rows - 1 - row) * self.z.count
                for k in range(row * self.z.count, (row + 1) * self.z.count):
                    prefetch(b + self.z.codes[k + later] * self.block)
                    factor = w[row] * amount(&self.z, k)
                    d[self.z.codes[k]] += factor * amount(&self.z, k)
                    self.add_block(row, factor, b + self.z.codes[k] * self.block)

    def add_curved(self, weights, first, others, bint is_for_first, out):
        """Add ZᵀWZ·V, on the first effect's levels or on the others'. A part of V may be None."""
        cdef const double* w = <const double*>reading(weights, "float64", self.rows)
        cdef int64_t stride = out.shape[1], rest = self.levels - self.z.largest, done = 0
        cdef Vectors v = Vectors(
            <const double*>optional(first, "float64", self.z.largest * stride),
            <const double*>optional(others, "float64", rest * stride),
            <double*>writing(out, "float64", (self.z.largest if is_for_first else rest) * stride),
            stride,
            is_for_first,
        )
        with nogil:
            while done < stride:
                curve_some(self.z, w, v, stride - done)
                done += WIDEST
                v.first += WIDEST * (v.first != NULL)
                v.others += WIDEST * (v.others != NULL)
                v.out += WIDEST

    def cross_table(self, weights):
        """ZᵀWZ's rows for the first effect, on the others' levels: CSR, in no order."""
        cdef const double* w = <const double*>reading(weights, "float64", self.rows)
        cdef int64_t rest = self.levels - self.z.largest, row, k, size = 0, begun = 0
        most = min(self.rows * (self.z.count - 1), self.z.largest * rest)
        values, indices = np.zeros(most), np.empty(most, np.int32)
        counts, slots = np.zeros(self.z.largest + 1, np.int64), np.full(rest, -1, np.int64)
        cdef double* x = <double*>writing(values, "float64", 0)
        cdef int32_t* columns = <int32_t*>writing(indices, "int32", 0)
        cdef int64_t* lengths = <int64_t*>writing(counts, "int64", 0)
        cdef int64_t* slot = <int64_t*>writing(slots, "int64", 0)
        cdef int32_t level = -1, other
        cdef double factor
        with nogil:
            for row in range(self.rows):
                if self.z.codes[row * self.z.count] != level:
                    level, begun = self.z.codes[row * self.z.count], size
                factor = w[row] * amount(&self.z, row * self.z.count)
                for k in range(row * self.z.count + 1, (row + 1) * self.z.count):
                    other = self.z.codes[k] - self.z.largest
                    if slot[other] < begun:
                        slot[other], columns[size] = size, other
                        size += 1
                    x[slot[other]] += factor * amount(&self.z, k)
                lengths[level + 1] = size - begun
        return values[:size], indices[:size], counts.cumsum()

    def add_among_others(self, weights, square):
        """Add ZᵀWZ below its diagonal, on the levels of all effects but the first."""
        cdef const double* w = <const double*>reading(weights, "float64", self.rows)
        cdef int64_t rest = self.levels - self.z.largest, row, j, k
        cdef double* out = <double*>writing(square, "float64", rest * rest)
        cdef double* line
        with nogil:
            for row in range(self.rows):
                for k in range(row * self.z.count + 2, (row + 1) * self.z.count):
                    line = out + (self.z.codes[k] - self.z.largest) * rest
                    for j in range(row * self.z.count + 1, k):
                        line[self.z.codes[j] - self.z.largest] += (
                            w[row] * amount(&self.z, k) * amount(&self.z, j)
                        )

    def leverages(self, diagonal, left, right, out):
        """out = each row's zᵀ(diagonal + left·rightᵀ)z."""
        cdef int64_t width = left.shape[1], row, j, k, place, count = self.z.count
        cdef const double* d = <const double*>reading(diagonal, "float64", self.levels)
        cdef const double* a = <const double*>reading(left, "float64", self.levels * width)
        cdef const double* b = <const double*>reading(right, "float64", self.levels * width)
        cdef double* found = <double*>writing(out, "float64", self.rows)
        scratch = np.empty(2 * width)
        cdef double* sums = <double*>writing(scratch, "float64", 0)
        cdef double total, value
        with nogil:
            for row in range(self.rows):
                total = 0
                for j in range(2 * width):
                    sums[j] = 0
                for k in range(row * count, (row + 1) * count):
                    place, value = self.z.codes[k], amount(&self.z, k)
                    total += d[place] * value * value
                    for j in range(width):
                        sums[j] += value * a[place * width + j]
                        sums[width + j] += value * b[place * width + j]
                for j in range(width):
                    total += sums[j] * sums[width + j]
                found[row] = total

    def add_projected(self, rows, places, factors, explained, out):
        """out[place] += factor·(x − explainedᵀ·z) for each row. `explained` is levels × block."""
        cdef int64_t count = len(rows), i, row, j, k
        cdef const int64_t* own = <const int64_t*>reading(rows, "int64", count)
        cdef const int64_t* to = <const int64_t*>reading(places, "int64", count)
        cdef const double* f = <const double*>reading(factors, "float64", self.rows)
        cdef const double* g = <const double*>reading(
            explained, "float64", self.levels * self.block
        )
        cdef int64_t size = (places.max(initial=-1) + 1) * self.block
        cdef double* sums = <double*>writing(out, "float64", size)
        cdef double* line
        cdef const double* source
        cdef double factor
        with nogil:
            for i in range(count):
                row, line = own[i], sums + to[i] * self.block
                self.add_block(row, f[row], line)
                for k in range(row * self.z.count, (row + 1) * self.z.count):
                    source, factor = g + self.z.codes[k] * self.block, f[row] * amount(&self.z, k)
                    for j in range(self.block):
                        line[j] -= factor * source[j]


def outer_products(values, indices, indptr, factors, int64_t size):
    """Σ factor·r·rᵀ over CSR rows r is this plus its transpose. Their order does not matter."""
    cdef int64_t rows = len(factors), row, j, k
    cdef const int64_t* starts = <const int64_t*>reading(indptr, "int64", rows + 1)
    cdef const int32_t* columns = <const int32_t*>reading(indices, "int32", starts[rows])
    cdef const double* x = <const double*>reading(values, "float64", starts[rows])
    cdef const double* f = <const double*>reading(factors, "float64", rows)
    found = np.zeros((size, size))
    cdef double* out = <double*>writing(found, "float64", 0)
    cdef double* line
    cdef double factor
    with nogil:
        for row in range(rows):
            for k in range(starts[row], starts[row + 1]):
                line, factor = out + columns[k] * size, f[row] * x[k]
                for j in range(starts[row], k):
                    line[columns[j]] += factor * x[j]
                line[columns[k]] += 0.5 * factor * x[k]
    return found


def numbered(hashes):
    """The distinct ones, in the order that they first come; and each one's place among those."""
    cdef int64_t count = len(hashes), i, size = 0, mask = (2 << int(count).bit_length()) - 1
    slots, places = np.zeros(mask + 1, np.int64), np.empty(count, np.int64)
    distinct = np.empty(count, np.uint64)
    cdef const uint64_t* own = <const uint64_t*>reading(hashes, "uint64", count)
    cdef uint64_t* seen = <uint64_t*>writing(distinct, "uint64", count)
    cdef int64_t* table = <int64_t*>writing(slots, "int64", 0)
    cdef int64_t* out = <int64_t*>writing(places, "int64", count)
    cdef int64_t slot
    with nogil:
        for i in range(count):
            slot = own[i] & mask
            while table[slot] and seen[table[slot] - 1] != own[i]:
                slot = (slot + 1) & mask
            if not table[slot]:
                seen[size] = own[i]
                size += 1
                table[slot] = size
            out[i] = table[slot] - 1
    return distinct[:size], places
