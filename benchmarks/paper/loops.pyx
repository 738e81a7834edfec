# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# distutils: include_dirs = cython_kernels
# distutils: extra_compile_args = -O3 -g0 -march=native -fno-math-errno
"""The baselines' inner loops, for the logistic loss on float32 rows. Labels are ±1."""

from libc.math cimport exp, fabs, log, sqrt
from libc.stdint cimport int32_t, int64_t

cdef extern from "common/simd.h" nogil:
    double dot_row(const void* x, const double* v, long long n, bint single)


cdef inline double sigmoid(double t) noexcept nogil:
    return 1 / (1 + exp(-t))


cdef inline double best_dual(double alpha, double margin, double q) noexcept nogil:
    """The a with log(a/(1 − a)) + margin + q·(a − alpha) = 0, by Newton's method in a bracket."""
    cdef double low = -margin - q * (1 - alpha), high = -margin + q * alpha, a = alpha, f
    cdef double t = min(max(log(alpha / (1 - alpha)) if 0 < alpha < 1 else 0, low), high)
    cdef int _
    for _ in range(100):
        a = sigmoid(t)
        f = t + margin + q * (a - alpha)
        if fabs(f) < 1e-9:
            break
        low, high = (t, high) if f < 0 else (low, t)
        t -= f / (1 + q * a * (1 - a))
        t = t if low < t < high else (low + high) / 2
    return a


cdef class Rows:
    """Dense rows have no `indices`."""

    cdef const float[::1] values
    cdef const int32_t[::1] indices
    cdef const int64_t[::1] starts
    cdef const double[::1] y
    cdef bint dense

    def __init__(self, values, indices, starts, y):
        self.values, self.indices, self.starts, self.y = values, indices, starts, y
        self.dense = indices is None

    cdef inline double dot(self, int64_t i, const double* v) noexcept nogil:
        cdef int64_t k, start = self.starts[i], stop = self.starts[i + 1]
        cdef double total = 0
        if self.dense:
            return dot_row(&self.values[start], v, stop - start, True)
        for k in range(start, stop):
            total += self.values[k] * v[self.indices[k]]
        return total

    cdef inline void add(self, int64_t i, double factor, double* v) noexcept nogil:
        cdef int64_t k, start = self.starts[i], length = self.starts[i + 1] - start
        cdef const float* x = &self.values[start]
        if self.dense:
            for k in range(length):
                v[k] += factor * x[k]
        else:
            for k in range(length):
                v[self.indices[start + k]] += factor * x[k]

    cdef inline double slope(self, int64_t i, double margin) noexcept nogil:
        return -self.y[i] * sigmoid(-self.y[i] * margin)

    def add_gradient(self, const int64_t[::1] rows, const double[::1] w, anchors, double[::1] out):
        """Less the gradient at the margins `anchors`, if there are any."""
        cdef const double[::1] before = anchors
        cdef bint is_anchored = anchors is not None
        cdef int64_t m, i
        cdef double g
        with nogil:
            for m in range(rows.shape[0]):
                i = rows[m]
                g = self.slope(i, self.dot(i, &w[0]))
                self.add(i, g - self.slope(i, before[i]) if is_anchored else g, &out[0])

    def add_hessian_times(self, const double[::1] bends, const double[::1] v, double[::1] out):
        cdef int64_t i
        with nogil:
            for i in range(bends.shape[0]):
                self.add(i, bends[i] * self.dot(i, &v[0]), &out[0])

    def adagrad(
        self, const int64_t[::1] rows, double[::1] w, double[::1] squares, const double[::1] l2,
        double step, double weight,
    ):
        """Column j pays l2[j] whenever a row has it."""
        cdef int64_t m, i, j, k, start
        cdef double slope, g
        cdef const float* x
        with nogil:
            for m in range(rows.shape[0]):
                i = rows[m]
                start, slope = self.starts[i], self.slope(i, self.dot(i, &w[0]))
                x = &self.values[start]
                for k in range(self.starts[i + 1] - start):
                    j = k if self.dense else self.indices[start + k]
                    g = slope * x[k] + l2[j] * w[j]
                    squares[j] += weight * g * g
                    w[j] -= step * weight * g / sqrt(squares[j])

    def ascend(
        self, const int64_t[::1] rows, const double[::1] norms, double[::1] alphas, double[::1] v,
        double scale,
    ):
        """Dual coordinate ascent. `scale` is σ/(l2·n)."""
        cdef int64_t m, i
        cdef double alpha
        with nogil:
            for m in range(rows.shape[0]):
                i = rows[m]
                alpha = best_dual(alphas[i], self.y[i] * self.dot(i, &v[0]), scale * norms[i])
                self.add(i, scale * (alpha - alphas[i]) * self.y[i], &v[0])
                alphas[i] = alpha
