# The Master's loops on the curvature block that NumPy has no call for. A factor is a square array
# whose first `size` rows hold a lower triangle L, and stands for L·Lᵀ.

cdef inline void add_multiple(
    const real* x, double factor, int64_t count, unaliased out
) noexcept nogil:
    cdef int64_t j
    for j in range(count):
        out[j] += factor * x[j]


def substitute(factor, vector, bint backward):
    """Replace the vector by L⁻¹·vector, or if `backward` by L⁻ᵀ·vector. Its length is the size.

    The factor may be packed.
    """
    cdef int64_t size = vector.size, stride = len(factor) * (factor.ndim - 1), i, row
    cdef bint single = factor.dtype == "float32"
    cdef const void* lower = reading_reals(factor, single, max(size * stride, triangle(size)))
    if 0 < stride < size:
        raise ValueError("the vector is longer than the factor")
    cdef double* x = <double*>writing(vector, "float64", size)
    with nogil:
        for i in range(0 if backward else size):
            row = i * stride if stride else triangle(i)
            if single:
                x[i] -= dot_row(<const float*>lower + row, x, i, True)
            else:
                x[i] -= dot_row(<const double*>lower + row, x, i, False)
            x[i] /= element(lower, row + i, single)
        for i in range(size - 1 if backward else -1, -1, -1):
            row = i * stride if stride else triangle(i)
            x[i] /= element(lower, row + i, single)
            if single:
                add_multiple(<const float*>lower + row, -x[i], i, x)
            else:
                add_multiple(<const double*>lower + row, -x[i], i, x)


def drop_variable(factor, int64_t size, int64_t place):
    """Make it the factor of the same matrix less one row and column, by Givens rotations."""
    cdef int64_t stride = len(factor), i, j
    if not 0 <= place < size <= stride:
        raise ValueError("the variable is outside the factor")
    cdef double* lower = <double*>writing(factor, "float64", stride * stride)
    rotations = np.empty(2 * size)
    cdef double* cosines = <double*>writing(rotations, "float64", 2 * size)
    cdef double* sines = cosines + size
    cdef double* row
    cdef const double* below
    cdef double carried
    with nogil:
        for i in range(place, size - 1):
            row, below = lower + i * stride, lower + (i + 1) * stride
            memcpy(row, below, place * sizeof(double))
            carried = below[place]
            for j in range(place, i):
                row[j] = cosines[j] * carried + sines[j] * below[j + 1]
                carried = cosines[j] * below[j + 1] - sines[j] * carried
            row[i] = sqrt(carried * carried + below[i + 1] * below[i + 1])
            cosines[i], sines[i] = carried / row[i], below[i + 1] / row[i]


def descend(hessian, gradient, start, thresholds, lowest, highest, step, int sweeps):
    """Coordinate descent on gradient·step + stepᵀ·hessian·step/2 + Σ thresholds·|start + step|.

    `step` starts as zeros, and stays from `lowest` to `highest`. `gradient` follows it.
    """
    cdef int64_t size = step.size, j
    cdef const double* h = <const double*>reading(hessian, "float64", size * size)
    cdef const double* w = <const double*>reading(start, "float64", size)
    cdef const double* limits = <const double*>reading(thresholds, "float64", size)
    cdef const double* low = <const double*>reading(lowest, "float64", size)
    cdef const double* high = <const double*>reading(highest, "float64", size)
    cdef double* z = <double*>writing(gradient, "float64", size)
    cdef double* moved = <double*>writing(step, "float64", size)
    cdef double rising, falling, reached
    cdef int _sweep
    with nogil:
        for _sweep in range(sweeps):
            for j in range(size):
                rising = moved[j] - (z[j] + limits[j]) / h[j * size + j]
                falling = moved[j] - (z[j] - limits[j]) / h[j * size + j]
                reached = min(max(min(max(-w[j], rising), falling), low[j]), high[j])
                if reached != moved[j]:
                    add_multiple(h + j * size, reached - moved[j], size, z)
                    moved[j] = reached


def multiply_packed(packed, vector, out):
    """out = the packed symmetric matrix times the vector."""
    cdef int64_t size = vector.size, i
    cdef bint single = packed.dtype == "float32"
    cdef const void* matrix = reading_reals(packed, single, triangle(size))
    cdef const double* x = <const double*>reading(vector, "float64", size)
    cdef double* y = <double*>writing(out, "float64", size)
    with nogil:
        for i in range(size):
            if single:
                y[i] = dot_row(<const float*>matrix + triangle(i), x, i + 1, True)
                add_multiple(<const float*>matrix + triangle(i), x[i], i, y)
            else:
                y[i] = dot_row(<const double*>matrix + triangle(i), x, i + 1, False)
                add_multiple(<const double*>matrix + triangle(i), x[i], i, y)


def add_unpacked(packed, double sign, rows, columns, square):
    """square[rows[i], columns[j]] += sign·packed[i, j], on and below the square's diagonal.

    A place of −1 leaves that row or column out. The places must rise, and no column's may come
    after its row's.
    """
    cdef int64_t size = rows.size, stride = len(square), i, j, place
    if max(rows.max(initial=-1), columns.max(initial=-1)) >= stride:
        raise ValueError("a place is outside the square")
    cdef bint single = packed.dtype == "float32", to_single = square.dtype == "float32"
    cdef const void* source = reading_reals(packed, single, triangle(size))
    cdef const int64_t* down = <const int64_t*>reading(rows, "int64", size)
    cdef const int64_t* across = <const int64_t*>reading(columns, "int64", size)
    cdef void* out = writing(square, "float32" if to_single else "float64", stride * stride)
    cdef double value
    with nogil:
        for i in range(size):
            for j in range(size if down[i] >= 0 else 0):
                if across[j] > down[i]:
                    break
                if across[j] < 0:
                    continue
                value = sign * element(source, triangle(max(i, j)) + min(i, j), single)
                place = down[i] * stride + across[j]
                if to_single:
                    (<float*>out)[place] += <float>value
                else:
                    (<double*>out)[place] += value
