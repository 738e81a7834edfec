# exp and log without branches or calls, so that loops over them are vectorised.
# Each is within a few units in the last place.

cdef inline uint64_t bits_of(double x) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &x, 8)
    return bits


cdef inline double from_bits(uint64_t bits) noexcept nogil:
    cdef double x
    memcpy(&x, &bits, 8)
    return x


cdef inline double exponential(double x) noexcept nogil:
    """e^x, with x held within ±700."""
    x = min(max(x, -700.0), 700.0)
    # Adding 1.5·2^52 rounds to an integer, and leaves that integer in the low bits.
    cdef double shifted = x * 1.4426950408889634 + 6755399441055744.0
    cdef double k = shifted - 6755399441055744.0
    cdef double r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    cdef double s = r * r
    cdef double even = 1 / 2. + s * (1 / 24. + s * (1 / 720. + s * (1 / 40320. + s * (
        1 / 3628800. + s * (1 / 479001600.)))))
    cdef double odd = 1 / 6. + s * (1 / 120. + s * (1 / 5040. + s * (1 / 362880. + s * (
        1 / 39916800. + s * (1 / 6227020800.)))))
    return (1 + (r + s * (even + r * odd))) * from_bits((bits_of(shifted) + 1023) << 52)


cdef inline double log_of_ratio(double s) noexcept nogil:
    """log((1 + s) / (1 − s)), for |s| ≤ 0.172."""
    cdef double q = s * s, f = q * q
    cdef double even = 2 / 3. + f * (2 / 7. + f * (2 / 11. + f * (2 / 15. + f * (2 / 19.))))
    cdef double odd = 2 / 5. + f * (2 / 9. + f * (2 / 13. + f * (2 / 17. + f * (2 / 21.))))
    return 2 * s + s * q * (even + q * odd)


cdef inline double log_one_plus(double x) noexcept nogil:
    """log(1 + x), for x in [0, 1]. It keeps its relative accuracy for tiny x."""
    cdef double halve = 1.0 if x > 0.41421356237309503 else 0.0
    return halve * 0.6931471805599453 + log_of_ratio((x - halve) / (x + 2 + halve))


cdef inline double logarithm(double x) noexcept nogil:
    """log(x), for a positive x that is not subnormal."""
    cdef uint64_t exponent = (bits_of(x) + 0x00095F619980C433ULL) >> 52  # splits at √2
    cdef double fraction = from_bits(bits_of(x) - ((exponent - 1023) << 52))
    cdef double k = from_bits(exponent | 0x4330000000000000ULL) - (4503599627370496.0 + 1023)
    return k * 0.6931471805599453 + log_of_ratio((fraction - 1) / (fraction + 1))


cdef inline uint64_t random_bits(uint64_t* state) noexcept nogil:
    """SplitMix64."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = (state[0] ^ (state[0] >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline double random_fraction(uint64_t* state) noexcept nogil:
    return <int64_t>(random_bits(state) >> 11) * (1 / 9007199254740992.)


cdef void shuffle(int64_t* items, int64_t count, uint64_t* state) noexcept nogil:
    cdef int64_t i, j
    for i in range(count - 1, 0, -1):
        j = <int64_t>(random_fraction(state) * (i + 1))
        items[i], items[j] = items[j], items[i]
