"""Doubles as CSV text, spelt as Python's `repr` spells them.

The digits come from Giulietti's method, Schubfach. The reals that round to a double form an
interval. Scaled by the power of ten that makes it between 1 and 10 wide, it holds at most one
multiple of ten, which is then the shortest decimal. Otherwise its integers are all as long as each
other, and the nearest is taken.
"""

import numpy as np

from cpython.bytearray cimport (
    PyByteArray_AS_STRING,
    PyByteArray_FromStringAndSize,
    PyByteArray_Resize,
)
from libc.math cimport isinf, isnan, signbit
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

include "common/buffers.pxi"

cdef extern from *:
    ctypedef unsigned long long uint128 "unsigned __int128"

cdef enum:
    FRACTION_BITS = 52
    BIAS = 1075  # of the exponent, with the significand as an integer
    LEAST_POWER = -292  # of ten; it scales the largest double
    POWERS = 617  # up to 10^324, which scales the smallest
    LOG10_OF_2 = 1292913986  # × 2^32
    LOG10_OF_4_THIRDS = 536607788  # × 2^32
    DIGITS = 17
    LONGEST = 24  # -1.2345678901234567e-308


cdef struct Power:  # high.low × 2^(exponent − 64), rounded up; the top bit of `high` is set
    uint64_t high
    uint64_t low
    int exponent


cdef struct Decimal:  # digits × 10^exponent
    uint64_t digits
    int exponent


cdef Power power_of_ten(n):
    above, below = int("1" + "0" * max(n, 0)), int("1" + "0" * max(-n, 0))
    exponent = above.bit_length() if n >= 0 else 1 - below.bit_length()
    bits = -(-(above << max(128 - exponent, 0)) // (below << max(exponent - 128, 0)))
    return Power(bits >> 64, bits & 0xFFFFFFFFFFFFFFFF, exponent)


cdef Power TEN_TO[POWERS]
for _index in range(POWERS):
    TEN_TO[_index] = power_of_ten(LEAST_POWER + _index)

cdef char PAIRS[200]
for _index in range(100):
    PAIRS[2 * _index], PAIRS[2 * _index + 1] = 48 + _index // 10, 48 + _index % 10


cdef inline uint64_t scaled(uint64_t x, const Power* power) noexcept nogil:
    """x × high.low / 2^64, rounded to odd, so that it compares rightly with any even integer.

    The power's own rounding adds under 2^−69, and what is under 2^−64 is dropped. Only one double's
    product is that near an integer without being one, 8887055249355788 × 2^664, and its digits are
    the same either way.
    """
    cdef uint128 product = <uint128>x * power.high + (<uint128>x * power.low >> 64)
    return <uint64_t>(product >> 64) | (<uint64_t>product != 0)


cdef inline Decimal shortest(double value) noexcept nogil:
    """Of a finite value that is not zero, without its sign. The digits may end in zeros."""
    cdef uint64_t bits
    memcpy(&bits, &value, 8)
    cdef uint64_t fraction = bits & ((1ULL << FRACTION_BITS) - 1)
    cdef int biased = (bits >> FRACTION_BITS) & 0x7FF
    cdef uint64_t significand = fraction | (<uint64_t>(biased > 0) << FRACTION_BITS)
    cdef int twos = max(biased, 1) - BIAS
    # Below a power of two the doubles are twice as dense, so its interval is 3/4 as wide.
    cdef bint is_lopsided = fraction == 0 and biased > 1
    cdef int tens = (<int64_t>twos * LOG10_OF_2 - is_lopsided * LOG10_OF_4_THIRDS) >> 32
    cdef const Power* power = &TEN_TO[-tens - LEAST_POWER]
    cdef int shift = twos + power.exponent

    # In quarters. Ties are read as the even significand, so an odd one's interval is open.
    cdef uint64_t quarters = 4 * significand, is_open = significand & 1
    cdef uint64_t middle = scaled(quarters << shift, power)
    cdef uint64_t least = scaled((quarters - 2 + is_lopsided) << shift, power) + is_open
    cdef uint64_t most = scaled((quarters + 2) << shift, power) - is_open

    # & and |, because these are coin tosses to a branch predictor.
    cdef uint64_t below = middle // 4, round_number = most // 40 * 10
    cdef bint is_above_nearer = middle % 4 + below % 2 > 2
    cdef uint64_t nearest = below + (
        (4 * below < least) | (is_above_nearer & (4 * below + 4 <= most))
    )
    return Decimal(round_number if 4 * round_number >= least else nearest, tens)


cdef inline void put_pair(char* p, uint32_t number) noexcept nogil:
    memcpy(p, &PAIRS[2 * number], 2)


cdef inline void put_eight(char* p, uint32_t number) noexcept nogil:
    cdef uint32_t first = number // 10000, last = number % 10000
    put_pair(p, first // 100)
    put_pair(p + 2, first % 100)
    put_pair(p + 4, last // 100)
    put_pair(p + 6, last % 100)


cdef inline int put_digits(char* p, uint64_t digits) noexcept nogil:
    """Write all 17, and count those before the trailing zeros."""
    cdef uint32_t first = digits // 100000000ULL
    p[0] = 48 + first // 100000000U
    put_eight(p + 1, first % 100000000U)
    put_eight(p + 9, digits % 100000000ULL)
    cdef int count = DIGITS - (p[DIGITS - 1] == b"0")
    while p[count - 1] == b"0":
        count -= 1
    return count


cdef inline char* put_exponent(char* p, int exponent) noexcept nogil:
    cdef uint32_t size = -exponent if exponent < 0 else exponent
    p[0], p[1], p[2] = b"e", c"-" if exponent < 0 else c"+", 48 + size // 100
    p += 2 + (size >= 100)
    put_pair(p, size % 100)
    return p + 2


cdef inline char* put_double(char* p, double value) noexcept nogil:
    """Returns the end of the text. Up to LONGEST bytes are overwritten, however short it is."""
    cdef int count, i
    if isnan(value):
        memcpy(p, b"nan", 3)
        return p + 3
    p[0] = b"-"
    p += signbit(value) != 0
    if value == 0 or isinf(value):
        memcpy(p, <const char*>b"0.0" if value == 0 else <const char*>b"inf", 3)
        return p + 3

    cdef Decimal decimal = shortest(value)
    cdef uint64_t digits = decimal.digits
    cdef int point = decimal.exponent + DIGITS  # digits before it
    while digits < 1000000000000000ULL:  # only a subnormal has fewer than 16
        digits, point = 10 * digits, point - 1
    cdef bint has_16 = digits < 10000000000000000ULL
    digits, point = digits * (1 + 9 * has_16), point - has_16

    if point < -3 or point > 16:
        count = put_digits(p + 1, digits)
        p[0], p[1] = p[1], b"."
        return put_exponent(p + count + (count > 1), point - 1)
    if point <= 0:
        memcpy(p, b"0.000", 5)
        p += 2 - point
        return p + put_digits(p, digits)
    count = put_digits(p + 1, digits)
    for i in range(point):
        p[i], p[i + 1] = p[i + 1], b"."
    return p + 1 + max(count, point + 1)


def lines(list starts, numbers, kept):
    """A line for each row: its start as it is, then its numbers, with commas between them.

    `numbers` is columns × rows. A row that is not `kept` has empty cells instead of numbers.
    """
    cdef int64_t rows = len(starts), columns = len(numbers), row, column
    if not columns or numbers.shape != (columns, rows):
        raise ValueError(f"a kernel needs columns of {rows} rows, not the shape {numbers.shape}")
    cdef bytes joined = b"".join(starts)
    lengths = np.fromiter(map(len, starts), np.int64, rows)
    cdef const char* start = joined
    cdef const int64_t* length = <const int64_t*>reading(lengths, "int64", rows)
    cdef const double* values = <const double*>reading(numbers, "float64", columns * rows)
    cdef const char* is_kept = <const char*>reading(kept, "bool", rows)
    text = PyByteArray_FromStringAndSize(NULL, len(joined) + columns * rows * (LONGEST + 1))
    cdef char* begin = PyByteArray_AS_STRING(text)
    cdef char* p = begin
    with nogil:
        for row in range(rows):
            memcpy(p, start, length[row])
            p, start = p + length[row], start + length[row]
            for column in range(columns):
                if is_kept[row]:
                    p = put_double(p, values[column * rows + row])
                p[0] = c"," if column + 1 < columns else c"\n"
                p += 1
    PyByteArray_Resize(text, p - begin)
    return text
