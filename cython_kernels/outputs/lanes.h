/* The vector loops of the passes with many outputs, in which each lane is an output.
 *
 * This file includes itself for float and for double. A row of outputs is padded to a multiple of
 * OUTPUT_PADDING, so no loop has a remainder. */
#ifndef REAL_TYPE
#include <math.h>
#include "common/simd.h"

#define OUTPUT_PADDING 16
#define NO_CLASS -1e30 /* the score of the padding */
#define PANEL_ROWS (VECTOR_BYTES == 64 ? 8 : 4) /* times three vectors, they fit the registers */
#define total_of_doubles total
#define UNROLLED _Pragma("GCC unroll 8")

typedef struct {
    double loss;
    double widest; /* the loss that the row would have in its least likely class */
} RowLoss;

/* Subnormal products take a hundred times as long, and embeddings do have columns of 1e-33. Between
 * these two calls, this thread takes them for 0. */
#if defined(__SSE2__)
#include <xmmintrin.h>
INLINE unsigned flush_subnormals(void) {
    unsigned before = _mm_getcsr();
    _mm_setcsr(before | 0x8040);
    return before;
}
INLINE void restore_subnormals(unsigned before) { _mm_setcsr(before); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned before) {}
#endif

/* e^x for x <= 0. Far below what any sum could show, it is 0. */
INLINE float falling_floats(float x) {
    float shifted = x * 1.44269504f + 12582912.f, k = shifted - 12582912.f, power;
    float r = (x - k * 0.693359375f) + k * 2.12194440e-4f, s = r * r;
    float sum = (1 + r) + s * ((0.5f + r * (1 / 6.f)) + s * ((1 / 24.f + r * (1 / 120.f)) + s * (1 / 720.f + r * (1 / 5040.f))));
    uint32_t bits;
    memcpy(&bits, &shifted, 4);
    bits = (bits + 127) << 23;
    memcpy(&power, &bits, 4);
    return x < -45 ? 0 : sum * power;
}

INLINE double falling_doubles(double x) {
    double shifted = x * 1.4426950408889634 + 6755399441055744.0, k = shifted - 6755399441055744.0, power;
    double r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10, s = r * r;
    double even = 1 / 2. + s * (1 / 24. + s * (1 / 720. + s * (1 / 40320. + s * (1 / 3628800. + s / 479001600.))));
    double odd = 1 / 6. + s * (1 / 120. + s * (1 / 5040. + s * (1 / 362880. + s * (1 / 39916800. + s / 6227020800.))));
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, 8);
    return x < -400 ? 0 : (1 + (r + s * (even + r * odd))) * power;
}

#define REAL_TYPE float
#define VECTOR floats
#define LANES FLOATS
#define NAMED(name) name##_floats
#include "outputs/lanes.h"
#define REAL_TYPE double
#define VECTOR doubles
#define LANES DOUBLES
#define NAMED(name) name##_doubles
#include "outputs/lanes.h"

#else

INLINE void NAMED(panel)(const REAL_TYPE *a, int64_t down, int64_t along, int64_t depth,
                         const REAL_TYPE *b, REAL_TYPE *c, int64_t stride, int adds, int rows, int vectors) {
    VECTOR sums[PANEL_ROWS][3] = {{{0}}};
    for (int64_t k = 0; k < depth; k++, a += along, b += stride)
        UNROLLED for (int r = 0; r < rows; r++)
            UNROLLED for (int v = 0; v < vectors; v++) sums[r][v] += a[r * down] * AT(const VECTOR, b + v * LANES);
    UNROLLED for (int r = 0; r < rows; r++) UNROLLED for (int v = 0; v < vectors; v++) {
        VECTOR *out = (VECTOR *)(c + r * stride + v * LANES);
        if (adds) *out += sums[r][v];
        else *out = sums[r][v];
    }
}

/* c = a b, or c += a b. a[i, k] is a[i down + k along], and the rows of b and c have `stride`
 * entries. BLAS would first copy all three, which on ten outputs takes longer than the product. */
static void NAMED(multiply)(const REAL_TYPE *a, int64_t down, int64_t along, int64_t rows, int64_t depth,
                            const REAL_TYPE *b, REAL_TYPE *c, int64_t stride, int adds) {
#define PANELS(vectors) {                                                                               \
        int64_t i = 0;                                                                                  \
        for (; i + PANEL_ROWS <= rows; i += PANEL_ROWS)                                                 \
            NAMED(panel)(a + i * down, down, along, depth, b + j, c + i * stride + j, stride, adds, PANEL_ROWS, vectors); \
        for (; i < rows; i++)                                                                           \
            NAMED(panel)(a + i * down, down, along, depth, b + j, c + i * stride + j, stride, adds, 1, vectors); \
        j += vectors * LANES;                                                                           \
    }
    for (int64_t j = 0; j < stride;) {
        if (j + 3 * LANES <= stride && j + 4 * LANES != stride) PANELS(3)
        else if (j + 2 * LANES <= stride) PANELS(2)
        else PANELS(1)
    }
#undef PANELS
}

/* A sparse row takes its outputs in runs of as many vectors as the registers hold. */
#define IN_RUNS(RUN) for (int64_t j = 0; j < stride;) {                                  \
        if (j + 8 * LANES <= stride) RUN(8) else if (j + 4 * LANES <= stride) RUN(4)      \
        else if (j + 2 * LANES <= stride) RUN(2) else RUN(1)                              \
    }

/* out = w[0] + the sum of x[k] w[1 + columns[k]]. */
static void NAMED(gather_outputs)(const REAL_TYPE *x, const int32_t *columns, int64_t count,
                                  const REAL_TYPE *w, int64_t stride, REAL_TYPE *out) {
#define RUN(vectors) {                                                                              \
        VECTOR sums[8];                                                                             \
        UNROLLED for (int v = 0; v < vectors; v++) sums[v] = AT(const VECTOR, w + j + v * LANES);   \
        for (int64_t k = 0; k < count; k++) {                                                       \
            const REAL_TYPE *own = w + (1 + (int64_t)columns[k]) * stride + j;                      \
            UNROLLED for (int v = 0; v < vectors; v++) sums[v] += x[k] * AT(const VECTOR, own + v * LANES); \
        }                                                                                           \
        UNROLLED for (int v = 0; v < vectors; v++) AT(VECTOR, out + j + v * LANES) = sums[v];       \
        j += vectors * LANES;                                                                       \
    }
    IN_RUNS(RUN)
#undef RUN
}

/* z[0] += slopes, and z[1 + columns[k]] += x[k] slopes. */
static void NAMED(scatter_outputs)(const REAL_TYPE *x, const int32_t *columns, int64_t count,
                                   const REAL_TYPE *slopes, int64_t stride, REAL_TYPE *z) {
#define RUN(vectors) {                                                                              \
        VECTOR held[8];                                                                             \
        UNROLLED for (int v = 0; v < vectors; v++)                                                  \
            AT(VECTOR, z + j + v * LANES) += held[v] = AT(const VECTOR, slopes + j + v * LANES);    \
        for (int64_t k = 0; k < count; k++) {                                                       \
            REAL_TYPE *own = z + (1 + (int64_t)columns[k]) * stride + j, value = x[k];              \
            UNROLLED for (int v = 0; v < vectors; v++) AT(VECTOR, own + v * LANES) += value * held[v]; \
        }                                                                                           \
        j += vectors * LANES;                                                                       \
    }
    IN_RUNS(RUN)
#undef RUN
}
#undef IN_RUNS

/* Replace a row's scores by its probabilities, but for its own class's, which becomes p - 1. */
static RowLoss NAMED(softmax_row)(REAL_TYPE *z, int64_t stride, int own) {
    REAL_TYPE top = z[0], least = z[0], others = 0, score = z[own];
    _Pragma("omp simd reduction(max:top) reduction(min:least)") for (int64_t k = 0; k < stride; k++) {
        REAL_TYPE real = z[k] > (REAL_TYPE)(NO_CLASS / 2) ? z[k] : score;
        top = z[k] > top ? z[k] : top, least = real < least ? real : least;
    }
    _Pragma("omp simd reduction(+:others)") for (int k = 0; k < (int)stride; k++) {
        REAL_TYPE e = NAMED(falling)(z[k] - top);
        others += z[k] = k == own ? 0 : e;
    }
    double total = (double)others + NAMED(falling)(score - top);
    REAL_TYPE share = 1 / total;
    for (int64_t k = 0; k < stride; k++) z[k] *= share;
    z[own] = -others * share;
    /* A sure row's loss is tiny, and would be lost in log(1 + tiny). */
    double loss = score == top ? log1p(others) : log(total) + ((double)top - score);
    return (RowLoss){loss, loss + ((double)score - least)};
}

/* Three loops on a dense row x. In the last two it is padded with zeros, as the rows of v are. */

/* x = the stored row less the centres. Meanwhile it fetches the row `ahead`. */
INLINE void NAMED(centre)(const REAL_TYPE *row, const REAL_TYPE *centres, int64_t n, const REAL_TYPE *ahead,
                          REAL_TYPE *x) {
    int64_t j = 0;
    for (; j + LANES <= n; j += LANES) {
        prefetch(ahead + j);
        AT(VECTOR, x + j) = AT(const VECTOR, row + j) - AT(const VECTOR, centres + j);
    }
    for (; j < n; j++) x[j] = row[j] - centres[j];
}

#define IN_FOURS(RUN) for (int64_t e = 0; e < count;) {                                          \
        if (e + 4 <= count) RUN(4) else if (e + 3 == count) RUN(3) else if (e + 2 == count) RUN(2) \
        else RUN(1)                                                                              \
    }

/* out[e] = x . v[kinds[e]]. */
static void NAMED(listed_dots)(const REAL_TYPE *x, int64_t stride, const REAL_TYPE *v,
                               const int32_t *kinds, int64_t count, double *out) {
#define RUN(rows) {                                                                              \
        VECTOR sums[4] = {{0}};                                                                  \
        for (int64_t j = 0; j < stride; j += LANES)                                              \
            UNROLLED for (int r = 0; r < rows; r++)                                              \
                sums[r] += AT(const VECTOR, x + j) * AT(const VECTOR, v + kinds[e + r] * stride + j); \
        UNROLLED for (int r = 0; r < rows; r++) out[e + r] = NAMED(total_of)(sums[r]);           \
        e += rows;                                                                               \
    }
    IN_FOURS(RUN)
#undef RUN
}

/* out[kinds[e]] += factors[e] x. */
static void NAMED(listed_sums)(const REAL_TYPE *x, int64_t stride, const double *factors,
                               const int32_t *kinds, int64_t count, REAL_TYPE *out) {
#define RUN(rows) {                                                                              \
        REAL_TYPE *own[4], by[4];                                                                \
        UNROLLED for (int r = 0; r < rows; r++) own[r] = out + kinds[e + r] * stride, by[r] = factors[e + r]; \
        for (int64_t j = 0; j < stride; j += LANES) {                                            \
            VECTOR some = AT(const VECTOR, x + j);                                               \
            UNROLLED for (int r = 0; r < rows; r++) AT(VECTOR, own[r] + j) += by[r] * some;      \
        }                                                                                        \
        e += rows;                                                                               \
    }
    IN_FOURS(RUN)
#undef RUN
}
#undef IN_FOURS

/* A bit for each of OUTPUT_PADDING probabilities: whether it is above `level` times its draw,
 * which is its entry of `draws` minus `less`. */
INLINE uint32_t NAMED(drawn)(const REAL_TYPE *p, const float *draws, float less, float level) {
    uint32_t bits = 0;
#if defined(__AVX2__)
    float rounded[OUTPUT_PADDING];
    for (int k = 0; k < OUTPUT_PADDING; k++) rounded[k] = level * (draws[k] - less) - (float)p[k];
    for (int k = 0; k < OUTPUT_PADDING; k += 8) bits |= _mm256_movemask_ps(_mm256_loadu_ps(rounded + k)) << k;
#else
    for (int k = 0; k < OUTPUT_PADDING; k++) bits |= (uint32_t)(level * (draws[k] - less) < (float)p[k]) << k;
#endif
    return bits;
}

#undef REAL_TYPE
#undef VECTOR
#undef LANES
#undef NAMED
#endif
