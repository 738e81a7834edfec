# A hash of each row's values, the same for its dense and its sparse form. Checkpoints hold sums of
# these, so it must never change.

cdef inline uint64_t hash_term(uint32_t column, uint32_t bits) noexcept nogil:
    cdef uint32_t key = (column + 1) * 0x9E3779B1U
    key = (key ^ (key >> 15)) * 0x85EBCA6BU
    return <uint64_t>(key ^ (key >> 13) | 1) * bits


cdef inline uint32_t value_bits(real x) noexcept nogil:
    """Zero for zero, of either sign."""
    cdef uint32_t narrow
    cdef uint64_t wide
    x += 0
    if real is float:
        memcpy(&narrow, &x, 4)
        return narrow
    else:
        wide = bits_of(x)
        return <uint32_t>(wide >> 32) ^ (<uint32_t>wide * 0x9E3779B1U)


cdef inline uint64_t hash_row(const real* x, Row row) noexcept nogil:
    cdef uint64_t total = 0
    cdef int64_t k
    if row.indices:
        for k in range(row.length):
            total += hash_term(row.indices[k], value_bits(x[k]))
    else:
        for k in range(row.length):
            total += hash_term(<uint32_t>k, value_bits(x[k]))
    return total


def hash_rows(Matrix matrix, bint single):
    cdef const Table* table = &matrix.table
    hashes = np.empty(table.rows, np.uint64)
    cdef uint64_t* out = <uint64_t*>writing(hashes, "uint64", 0)
    cdef double constant = table.constant
    cdef uint32_t bits = value_bits(<float>constant) if single else value_bits(constant)
    cdef uint64_t total
    cdef int64_t index, k
    cdef Row row
    cdef int i
    with nogil:
        for index in range(table.count):
            for i in range(table.windows[index].count):
                row, total = row_of(table, table.windows + index, i), 0
                if table.storage == CSR_IMPLICIT:
                    for k in range(row.length):
                        total += hash_term(row.indices[k], bits)
                elif value_size(table) == 4:
                    total = hash_row(<const float*>row.values, row)
                else:
                    total = hash_row(<const double*>row.values, row)
                out[table.windows[index].first + i] = total
    return hashes
