"""The LIBSVM parser: text in, CSR arrays out, with correctly rounded values."""

from libc.float cimport DBL_MAX, FLT_MAX, LDBL_MANT_DIG
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport int64_t, uint64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport strtod, strtof
from libc.string cimport memcmp, memcpy

include "common/buffers.pxi"

cdef extern from *:
    const int __BYTE_ORDER__, __ORDER_LITTLE_ENDIAN__

ctypedef const unsigned char* text

ctypedef fused real:
    float
    double

cdef enum:
    FINE
    BAD_PAIR
    BAD_VALUE
    HUGE_VALUE
    HUGE_INDEX
    PADDING = 8  # bytes that may be read, but not used, after the text
    MOST_DIGITS = 800  # more than can affect the rounding of a double

FAULTS = {BAD_PAIR: "pair", BAD_VALUE: "value", HUGE_VALUE: "huge value", HUGE_INDEX: "huge index"}

cdef double TEN_TO[23]
cdef long double LONG_TEN_TO[28]
LONG_TEN_TO[0] = 1
for _power in range(1, 28):
    LONG_TEN_TO[_power] = LONG_TEN_TO[_power - 1] * 10
for _power in range(23):
    TEN_TO[_power] = <double>LONG_TEN_TO[_power]


cdef struct Decimal:  # ±digits × 10^exponent
    uint64_t digits  # valid only if `short`
    int64_t exponent
    bint negative
    bint short
    text first  # the digits as written, with the point
    text last


cdef struct Output:
    double* labels
    int64_t* row_starts
    int64_t* indptr
    uint64_t* indices
    int64_t rows
    int fault
    int64_t fault_at
    bint unsorted
    bint rounded


cdef inline bint is_digit(unsigned char c) noexcept nogil:
    return <unsigned char>(c - 48) < 10


cdef inline bint is_blank(unsigned char c) noexcept nogil:
    return c == b" " or c == b"\t"


cdef inline bint ends_row(unsigned char c) noexcept nogil:
    return c == b"\n" or c == b"\r" or c == b"#"


cdef inline text skip_token(text p) noexcept nogil:
    while not (is_blank(p[0]) or ends_row(p[0])):
        p += 1
    return p


cdef inline text scan_digits(text p, uint64_t* digits) noexcept nogil:
    """Append a run of digits to `digits`, eight at a time where there are eight."""
    cdef uint64_t total = digits[0], word
    while __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__:
        memcpy(&word, p, 8)
        word ^= 0x3030303030303030ULL
        if (word | (word + 0x0606060606060606ULL)) & 0xF0F0F0F0F0F0F0F0ULL:
            break
        word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FFULL
        word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFFULL
        total = total * 100000000 + ((word * 10000 + (word >> 32)) & 0xFFFFFFFFULL)
        p += 8
    while is_digit(p[0]):
        total = total * 10 + (p[0] - 48)
        p += 1
    digits[0] = total
    return p


cdef inline text scan_decimal(text p, Decimal* number) noexcept nogil:
    """Read a number that fills its token. Returns the token's end, or NULL."""
    cdef text mark
    cdef int64_t count, power = 0
    cdef bint downward
    number.negative = p[0] == b"-"
    p += number.negative or p[0] == b"+"
    number.first, number.digits, number.exponent = p, 0, 0
    while is_digit(p[0]):
        number.digits = number.digits * 10 + (p[0] - 48)
        p += 1
    count = p - number.first
    if p[0] == b".":
        mark = p + 1
        p = scan_digits(mark, &number.digits)
        number.exponent = mark - p
        count += p - mark
    if count == 0:
        return NULL
    number.last = p
    mark = number.first
    while count > 19 and (mark[0] == b"0" or mark[0] == b"."):
        count -= mark[0] == b"0"
        mark += 1
    number.short = count <= 19
    if p[0] | 32 == b"e":
        downward = p[1] == b"-"
        p += 1 + (downward or p[1] == b"+")
        if not is_digit(p[0]):
            return NULL
        while is_digit(p[0]):
            power = min(power * 10 + (p[0] - 48), 1000000000000LL)
            p += 1
        number.exponent += -power if downward else power
    return p if is_blank(p[0]) or ends_row(p[0]) else NULL


cdef double round_slowly(Decimal* number, bint single) noexcept nogil:
    """Ask the C library, on a copy with no decimal point: the locale has a say in that."""
    cdef char copy[MOST_DIGITS + 32]
    cdef int length = 0
    cdef int64_t exponent = number.exponent
    cdef text p = number.first
    while p < number.last:
        if p[0] == b"." or (length == 0 and p[0] == b"0"):
            pass
        elif length < MOST_DIGITS:
            copy[length] = p[0]
            length += 1
        else:  # all that matters of the rest is whether it is zero
            exponent += 1
            if p[0] != b"0":
                copy[length - 1] = b"1"
        p += 1
    if length == 0:
        return 0
    snprintf(copy + length, 32, b"e%lld", <long long>exponent)
    return strtof(copy, NULL) if single else strtod(copy, NULL)


cdef inline double round_decimal(Decimal* number, bint single) noexcept nogil:
    """The magnitude, correctly rounded to a float if `single`, else to a double.

    Rounding twice, through a wider type, is right unless the wide value lies next to a point
    halfway between two narrow ones. Those few go the slow way.
    """
    cdef int64_t exponent = number.exponent
    cdef double value
    cdef long double wide
    cdef uint64_t bits
    if number.short and -22 <= exponent <= 22 and (single or number.digits < 1ULL << 53):
        value = <double>number.digits
        value = value / TEN_TO[-exponent] if exponent < 0 else value * TEN_TO[exponent]
        if not single:
            return value
        memcpy(&bits, &value, 8)
        if ((bits + 4 - 0x10000000ULL) & 0x1FFFFFFFULL) > 8 and value < FLT_MAX:
            return <float>value
    elif number.short and -27 <= exponent <= 27 and LDBL_MANT_DIG == 64 and not single:
        wide = <long double>number.digits
        wide = wide / LONG_TEN_TO[-exponent] if exponent < 0 else wide * LONG_TEN_TO[exponent]
        memcpy(&bits, &wide, 8)
        if (bits & 0x7FF) != 0x400:
            return <double>wide
    return round_slowly(number, single)


cdef inline text scan_label(text p, double* label) noexcept nogil:
    """A label that a double may not hold exactly, or that is no number, is left as NaN."""
    cdef Decimal number
    cdef text end = scan_decimal(p, &number)
    label[0] = NAN
    if end == NULL:
        return skip_token(p)
    cdef double value = round_decimal(&number, False)
    if value < 9007199254740992.0:
        label[0] = -value if number.negative else value
    return end


cdef inline text scan_index(text p, uint64_t* index, int* fault) noexcept nogil:
    cdef text start = p
    cdef uint64_t total = 0
    while is_digit(p[0]):
        total = total * 10 + (p[0] - 48)
        p += 1
    if p == start or p[0] != b":":
        fault[0] = BAD_PAIR
    while p - start > 19 and start[0] == b"0":
        start += 1
    if p - start > 20 or (p - start == 20 and memcmp(start, b"18446744073709551615", 20) > 0):
        fault[0] = fault[0] or HUGE_INDEX
    index[0] = total
    return p + 1


cdef void scan_rows(text begin, text end, real* values, Output* out) noexcept nogil:
    cdef text p = begin, token
    cdef int64_t count = 0, row_first
    cdef uint64_t index
    cdef uint64_t* indices = out.indices
    cdef double value
    cdef Decimal number
    cdef int fault = FINE
    out.indptr[0] = 0
    while p < end:
        if is_blank(p[0]) or p[0] == b"\n" or p[0] == b"\r" or p[0] == 26:  # 26 ends DOS files
            p += 1
            continue
        if p[0] == 0xEF and p[1] == 0xBB and p[2] == 0xBF:  # a BOM, also where files were joined
            p += 3
            continue
        if p[0] == b"#":
            while p[0] != b"\n" and p[0] != b"\r":
                p += 1
            continue
        out.row_starts[out.rows] = p - begin
        p = scan_label(p, &out.labels[out.rows])
        row_first = count
        while True:
            while is_blank(p[0]):
                p += 1
            if ends_row(p[0]):
                break
            token = p
            if p[0] == b"q" and memcmp(p, b"qid:", 4) == 0:
                p = skip_token(p)
                continue
            p = scan_index(p, &index, &fault)
            if fault == FINE:
                p = scan_decimal(p, &number)
                if p == NULL:
                    fault = BAD_VALUE
                else:
                    value = round_decimal(&number, real is float)
                    if value > DBL_MAX:
                        fault = HUGE_VALUE
            if fault != FINE:
                if out.fault == FINE:
                    out.fault, out.fault_at = fault, token - begin
                out.labels[out.rows], count, fault, p = INFINITY, row_first, FINE, token
                while p[0] != b"\n" and p[0] != b"\r":
                    p += 1
                break
            if real is float and value >= 16777216.0:
                if fabs(round_decimal(&number, False) - value) >= 1:
                    out.rounded = True
            if count > row_first and index <= indices[count - 1]:
                out.unsorted = True
            indices[count] = index
            values[count] = <real>(-value if number.negative else value)
            count += 1
        out.rows += 1
        out.indptr[out.rows] = count


def parse(data, int64_t size, labels, row_starts, indptr, indices, values):
    """Parse the first `size` bytes of `data`. They end in a line break, and 8 more follow.

    Returns (rows, the first fault, where that is, whether a row is unsorted, whether an integer was
    rounded). A row with a fault is left empty, with an infinite label.
    """
    cdef text begin = <text>reading(data, "uint8", size + PADDING)
    if size < 1 or not (begin[size - 1] == b"\n" or begin[size - 1] == b"\r"):
        raise ValueError("the text must end in a line break")
    cdef Output out = Output(
        labels=<double*>writing(labels, "float64", size // 2 + 1),
        row_starts=<int64_t*>writing(row_starts, "int64", size // 2 + 1),
        indptr=<int64_t*>writing(indptr, "int64", size // 2 + 2),
        indices=<uint64_t*>writing(indices, "uint64", size // 4 + 1),
        rows=0, fault=FINE, fault_at=0, unsorted=False, rounded=False,
    )
    cdef bint single = values.dtype == "float32"
    cdef void* target = writing(values, "float32" if single else "float64", size // 4 + 1)
    with nogil:
        if single:
            scan_rows(begin, begin + size, <float*>target, &out)
        else:
            scan_rows(begin, begin + size, <double*>target, &out)
    return out.rows, FAULTS.get(out.fault), out.fault_at, out.unsorted, out.rounded
