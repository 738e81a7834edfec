# All passes over a Worker's rows. baseline.pyx, avx2.pyx and avx512.pyx each compile this once.

cimport cython
import numpy as np

from libc.float cimport DBL_MAX, FLT_MAX, FLT_MIN
from libc.math cimport NAN, fabs, fabsf, sqrt
from libc.stdint cimport int32_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

cdef extern from "simd.h" nogil:
    ctypedef double* unaliased "double* __restrict__"
    void scalar_loop()
    void prefetch(const void* address)
    double element(const void* x, long long j, bint single)
    double dot_row(const void* x, const double* v, long long n, bint single)
    void dot_four_rows(
        const void* x, long long stride, const double* v, long long n, double* out, bint single
    )
    void add_four_rows(
        const void* x, long long stride, const double* c, long long n, double* z,
        const char* ahead, bint single,
    )
    float dot_floats(const float* a, const float* b, long long n)
    void add_plain_moments(
        const void* x, long long stride, long long n, double* sums, double* squares, bint single
    )
    ctypedef struct Sweep:
        float* change
        const float* gradient
        const float* shrinks
        const float* row
        float* next
        const float* source
        const float* shift
        const float* scales
        const char* ahead[4]
        float slope, step, shrink, scale, mean_share
        int ahead_size
    float step_and_dot(Sweep sweep, long long n, bint one_shrink, bint transforms)

cdef enum:
    WINDOW = 64  # rows in a window
    TILE = 256  # rows whose losses are computed together
    LOOKAHEAD = 128  # how many values ahead a sparse pass asks for a column

include "buffers.pxi"
include "elementary.pxi"
include "losses.pxi"
include "matrix.pxi"
include "classes.pxi"
include "columns.pxi"
include "digest.pxi"
include "fit.pxi"
include "subspace.pxi"
include "hand.pxi"
include "sampling.pxi"
include "local.pxi"
include "local_dense.pxi"
include "local_sparse.pxi"
include "paper.pxi"
include "vectors.pxi"
include "penalties.pxi"
include "gram.pxi"
include "factor.pxi"
include "working_set.pxi"
include "dual.pxi"
include "barrier.pxi"
