/* The few loops that need explicit vectors, which Cython can't express.
 *
 * A compiler may not reorder a floating-point sum, so it can't vectorise a dot product by itself.
 * These use GCC's and Clang's portable vector types, at the width of the instruction set that the
 * file is compiled for. Everything else is plain Cython.
 */
#pragma once
#include <stdint.h>
#include <string.h>

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define DOUBLES (VECTOR_BYTES / 8)
#define FLOATS (VECTOR_BYTES / 4)
#define AT(type, pointer) (*(type *)(pointer))
#define EACH_OF_FOUR _Pragma("GCC unroll 4") for (int r = 0; r < 4; r++)

typedef double doubles __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));
typedef float floats __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));
typedef float half_floats __attribute__((vector_size(VECTOR_BYTES / 2), aligned(4), may_alias));

INLINE void prefetch(const void *address) { __builtin_prefetch(address); }

/* Keeps a compiler from vectorising a short loop of scattered loads, which only slows it. */
INLINE void scalar_loop(void) { __asm__ volatile(""); }

/* Stored rows are float (`single`) or double. Callers pass a constant, so the test vanishes. */
INLINE double element(const void *x, int64_t j, int single) {
    return single ? ((const float *)x)[j] : ((const double *)x)[j];
}

INLINE doubles widened(const void *x, int64_t j, int single) {
    if (!single) return AT(const doubles, (const double *)x + j);
#if defined(__AVX512F__) && VECTOR_BYTES == 64 /* GCC 12 converts portable vectors by halves */
    return _mm512_cvtps_pd(_mm256_loadu_ps((const float *)x + j));
#elif defined(__AVX2__) && VECTOR_BYTES == 32
    return _mm256_cvtps_pd(_mm_loadu_ps((const float *)x + j));
#else
    return __builtin_convertvector(AT(const half_floats, (const float *)x + j), doubles);
#endif
}

INLINE double total(doubles v) {
    double sum = 0;
    for (int lane = 0; lane < DOUBLES; lane++) sum += v[lane];
    return sum;
}

INLINE float total_of_floats(floats v) {
    half_floats low, high;
    memcpy(&low, &v, sizeof low);
    memcpy(&high, (char *)&v + sizeof low, sizeof high);
    low += high;
    float even = 0, odd = 0;
    for (int lane = 0; lane < FLOATS / 2; lane += 2) even += low[lane], odd += low[lane + 1];
    return even + odd;
}

INLINE double dot_row(const void *x, const double *v, int64_t n, int single) {
    doubles sums[4] = {{0}};
    int64_t j = 0;
    for (; j + 4 * DOUBLES <= n; j += 4 * DOUBLES)
        EACH_OF_FOUR sums[r] += widened(x, j + r * DOUBLES, single) * widened(v, j + r * DOUBLES, 0);
    double sum = total((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; j < n; j++) sum += element(x, j, single) * v[j];
    return sum;
}

/* out[r] = x_r . v for four rows, `stride` values apart, so that v is loaded once for all. */
INLINE void dot_four_rows(const void *x, int64_t stride, const double *v, int64_t n, double *out,
                          int single) {
    doubles first[4] = {{0}}, second[4] = {{0}};
    int64_t j = 0;
    for (; j + 2 * DOUBLES <= n; j += 2 * DOUBLES) EACH_OF_FOUR {
        first[r] += widened(x, r * stride + j, single) * widened(v, j, 0);
        second[r] += widened(x, r * stride + j + DOUBLES, single) * widened(v, j + DOUBLES, 0);
    }
    EACH_OF_FOUR {
        double sum = total(first[r] + second[r]);
        for (int64_t k = j; k < n; k++) sum += element(x, r * stride + k, single) * v[k];
        out[r] = sum;
    }
}

/* z += sum of c[r] x_r over four rows, `stride` values apart. Meanwhile it fetches two rows' worth
 * from `ahead`, if there is one. */
INLINE void add_four_rows(const void *x, int64_t stride, const double *c, int64_t n, double *z,
                          const char *ahead, int single) {
    const double factors[4] = {c[0], c[1], c[2], c[3]};
    int64_t j = 0;
    for (; j + DOUBLES <= n; j += DOUBLES) {
        doubles sum = AT(doubles, z + j);
        if (ahead) __builtin_prefetch(ahead + j * (single ? 8 : 16), 0, 2);
        EACH_OF_FOUR sum += factors[r] * widened(x, r * stride + j, single);
        AT(doubles, z + j) = sum;
    }
    for (; j < n; j++) EACH_OF_FOUR z[j] += factors[r] * element(x, r * stride + j, single);
}

INLINE float dot_floats(const float *a, const float *b, int64_t n) {
    floats sums[4] = {{0}};
    int64_t j = 0;
    for (; j + 4 * FLOATS <= n; j += 4 * FLOATS)
        EACH_OF_FOUR sums[r] += AT(const floats, a + j + r * FLOATS) * AT(const floats, b + j + r * FLOATS);
    for (; j + FLOATS <= n; j += FLOATS) sums[0] += AT(const floats, a + j) * AT(const floats, b + j);
    float sum = total_of_floats((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; j < n; j++) sum += a[j] * b[j];
    return sum;
}

/* sums += x and squares += x^2, over eight rows that are `stride` values apart. */
INLINE void add_plain_moments(const void *x, int64_t stride, int64_t n, double *sums,
                              double *squares, int single) {
    int64_t j = 0;
    for (; j + DOUBLES <= n; j += DOUBLES) {
        doubles sum = AT(doubles, sums + j), square = AT(doubles, squares + j);
        EACH_OF_FOUR {
            doubles a = widened(x, r * stride + j, single);
            doubles b = widened(x, (r + 4) * stride + j, single);
            sum += a + b, square += a * a + b * b;
        }
        AT(doubles, sums + j) = sum, AT(doubles, squares + j) = square;
    }
    for (; j < n; j++)
        for (int r = 0; r < 8; r++) {
            double a = element(x, r * stride + j, single);
            sums[j] += a, squares[j] += a * a;
        }
}

typedef struct {
    float *change;
    const float *gradient, *shrinks, *row;
    float *next;
    const float *source, *shift, *scales;
    const char *ahead[4];
    float slope, step, shrink, scale, mean_share;
    int ahead_size;
} Sweep;

/* One dense local step, and the next row's product with its result, in a single sweep:
 *     change -= step (slope row + gradient + shrinks change)
 *     if `transforms`: next = scales (scale source - mean_share shift)
 *     return next . change
 * With `one_shrink`, `shrink` stands for `shrinks`. Meanwhile it fetches a quarter of each of four
 * coming rows, `ahead`: memory gives four streams faster than one. */
INLINE float step_and_dot(Sweep s, int64_t n, int one_shrink, int transforms) {
    floats sums[4] = {{0}};
    int64_t j = 0, line = 0;
#define FETCH(line) __builtin_prefetch(s.ahead[(line) & 3] + ((line) >> 2) * 64, 0, 2)
#define STEP(type, sum, at) {                                                                 \
        type u = AT(type, s.change + (at)), x;                                                \
        type pull = s.slope * AT(const type, s.row + (at)) + AT(const type, s.gradient + (at)); \
        pull += one_shrink ? s.shrink * u : AT(const type, s.shrinks + (at)) * u;             \
        AT(type, s.change + (at)) = u = u - s.step * pull;                                    \
        if (transforms) {                                                                     \
            x = s.scale * AT(const type, s.source + (at)) - s.mean_share * AT(const type, s.shift + (at)); \
            AT(type, s.next + (at)) = x = x * AT(const type, s.scales + (at));                \
        } else {                                                                              \
            x = AT(type, s.next + (at));                                                      \
        }                                                                                     \
        sum += u * x;                                                                         \
    }
    for (; j + 4 * FLOATS <= n; j += 4 * FLOATS) {
        for (int part = 0; part < s.ahead_size / 4; part++, line += FLOATS / 4)
            for (int k = 0; k < FLOATS / 4; k++) FETCH(line + k);
        EACH_OF_FOUR STEP(floats, sums[r], j + r * FLOATS)
    }
    for (; s.ahead_size && line * 16 < n * s.ahead_size / 4 + 64; line++) FETCH(line);
    for (; j + FLOATS <= n; j += FLOATS) STEP(floats, sums[0], j)
    float sum = total_of_floats((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; j < n; j++) STEP(float, sum, j)
    return sum;
#undef STEP
#undef FETCH
}
