"""The kernels for any processor. On Arm that includes NEON."""

include "kernels.pxi"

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
