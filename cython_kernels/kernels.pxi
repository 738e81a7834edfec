# All passes over a Worker's rows. baseline.pyx, avx2.pyx and avx512.pyx each compile this once.

cimport cython
import numpy as np

from libc.float cimport DBL_MAX, FLT_MAX, FLT_MIN
from libc.math cimport fabs, fabsf
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy, memset

cdef extern from "simd.h" nogil:
    ctypedef double* unaliased "double* __restrict__"
    void prefetch(const void* address)
    double element(const void* x, long long j, bint single)
    double dot_row(const void* x, const double* v, long long n, bint single)
    void dot_four_rows(
        const void* x, long long stride, const double* v, long long n, double* out, bint single
    )
    void add_four_rows(
        const void* x, long long stride, const double* c, long long n, double* z, bint single
    )
    float dot_floats(const float* a, const float* b, long long n)
    float step_and_dot(
        float* change, const float* row, float slope, const float* gradient, const float* shrinks,
        float shrink, float step, const float* next, const char* ahead, int ahead_size, long long n,
    )

cdef enum:
    WINDOW = 64  # rows in a window
    TILE = 256  # rows whose losses are computed together
    RUN = 32  # neighbouring visits that are shuffled as one

include "buffers.pxi"
include "elementary.pxi"
include "losses.pxi"
include "matrix.pxi"
include "columns.pxi"
include "fit.pxi"
include "subspace.pxi"
include "sampling.pxi"
include "local.pxi"
include "local_dense.pxi"
include "local_sparse.pxi"
include "paper.pxi"
include "vectors.pxi"
