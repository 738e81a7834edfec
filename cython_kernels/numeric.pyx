"""The solver's loops. Cython translates them once, and setup.py builds that for each processor."""

cimport cython
import numpy as np

from libc.float cimport DBL_MAX, FLT_MAX, FLT_MIN
from libc.math cimport NAN, fabs, fabsf, sqrt
from libc.stdint cimport int32_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

cdef extern from "common/simd.h" nogil:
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
    STREAM = 1024  # and for the values themselves

include "common/buffers.pxi"
include "common/elementary.pxi"
include "objective/losses.pxi"
include "passes/matrix.pxi"
include "passes/classes.pxi"
include "passes/columns.pxi"
include "passes/digest.pxi"
include "passes/fit.pxi"
include "passes/subspace.pxi"
include "local/dealt.pxi"
include "local/sampling.pxi"
include "local/shared.pxi"
include "local/dense.pxi"
include "local/sparse.pxi"
include "local/paper.pxi"
include "objective/vectors.pxi"
include "objective/penalties.pxi"
include "columns/numbering.pxi"
include "columns/moves.pxi"
include "columns/slices.pxi"
include "passes/gram.pxi"
include "subproblem/factor.pxi"
include "passes/working_set.pxi"
include "subproblem/dual.pxi"
include "subproblem/barrier.pxi"
include "outputs/lanes.pxi"
include "outputs/draws.pxi"
include "outputs/tiles.pxi"
include "outputs/segments.pxi"
include "outputs/sample.pxi"

cdef extern from *:
    """
    #if defined(__x86_64__)
    #define HAS(feature) __builtin_cpu_supports(feature)
    #else
    #define HAS(feature) 0
    #endif
    #define HAS_AVX2 (HAS("avx2") && HAS("fma") && HAS("bmi2"))
    #define HAS_AVX512 (HAS_AVX2 && HAS("avx512f") && HAS("avx512dq") && HAS("avx512vl"))
    """
    bint HAS_AVX2, HAS_AVX512


def runnable():
    """The variants that this processor and operating system can run, slowest first."""
    return ["baseline", "avx2", "avx512"][: 3 if HAS_AVX512 else 2 if HAS_AVX2 else 1]
