// z += Σ x·(x·v) over the rows x of a float32 tile, in one read of it.

#include "common/simd.h"

// Four rows are added up while the next four are multiplied, so memory never idles.
static void add_tile_product(
    const float *tile, long long rows, long long size, const float *restrict v, float *restrict z
) {
    const float *p = tile, *q = tile, *r = tile, *s = tile;
    float fp = 0, fq = 0, fr = 0, fs = 0;
    for (long long i = 0; i < rows + 4; i += 4) {
        const float *a = i < rows ? tile + i * size : p, *b = i + 1 < rows ? a + size : a;
        const float *c = i + 2 < rows ? b + size : a, *d = i + 3 < rows ? c + size : a;
        float fa = 0, fb = 0, fc = 0, fd = 0;
#pragma omp simd simdlen(FLOATS) reduction(+ : fa, fb, fc, fd)
        for (long long j = 0; j < size; j++) {
            fa += a[j] * v[j], fb += b[j] * v[j], fc += c[j] * v[j], fd += d[j] * v[j];
            z[j] += (fp * p[j] + fq * q[j]) + (fr * r[j] + fs * s[j]);
        }
        p = a, q = b, r = c, s = d;
        fp = fa, fq = i + 1 < rows ? fb : 0, fr = i + 2 < rows ? fc : 0, fs = i + 3 < rows ? fd : 0;
    }
}
