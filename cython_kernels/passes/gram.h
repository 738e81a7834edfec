/* The vector loops of a Gram matrix, which is packed: its lower triangle, row after row. */
#include "common/simd.h"

#define GRAM_ROWS (FLOATS < 8 ? 4 : FLOATS / 2) /* times two vectors, they fit the registers */
#define GRAM_PADDING 32 /* floats: two of the widest vectors */
#define PAIR_PADDING 8
#define LEAST_VALUE 1e-17 /* a float32 product that underflows takes a hundred times as long */

typedef int32_t eight_places __attribute__((vector_size(32), aligned(4), may_alias));

typedef int64_t double_bits __attribute__((vector_size(VECTOR_BYTES)));

/* out = (scale x - centres) scales root, on at least DOUBLES values, less what is below LEAST_VALUE.
 * The last vector overlaps the one before it: narrow rows would spend half their time on the rest. */
INLINE void centre_row(const void *x, int single, const double *centres, const double *scales,
                       double scale, double root, int64_t n, void *out, int to_single) {
    for (int64_t start = 0; start < n; start += DOUBLES) {
        int64_t j = start + DOUBLES <= n ? start : n - DOUBLES;
        prefetch((const char *)x + j * (single ? 4 : 8) + 2048);
        doubles v = (scale * widened(x, j, single) - widened(centres, j, 0)) * (widened(scales, j, 0) * root);
        v = (doubles)((double_bits)v & (v * v > LEAST_VALUE * LEAST_VALUE));
        if (to_single) AT(half_floats, (float *)out + j) = __builtin_convertvector(v, half_floats);
        else AT(doubles, (double *)out + j) = v;
    }
}

/* sums += tile' tile. On a hundred columns or fewer, BLAS takes three times as long.
 * The tile's rows are padded with zeros, to a `stride` that is a multiple of GRAM_PADDING. */
static void add_narrow_gram(const float *tile, int64_t rows, int64_t stride, int64_t size,
                            double *sums) {
    for (int64_t top = 0; top < size; top += GRAM_ROWS)
        for (int64_t left = 0; left < top + GRAM_ROWS; left += 2 * FLOATS) {
            floats first[GRAM_ROWS] = {{0}}, second[GRAM_ROWS] = {{0}};
            for (const float *x = tile; x < tile + rows * stride; x += stride) {
                floats a = AT(const floats, x + left), b = AT(const floats, x + left + FLOATS);
                _Pragma("GCC unroll 8") for (int r = 0; r < GRAM_ROWS; r++)
                    first[r] += x[top + r] * a, second[r] += x[top + r] * b;
            }
            float found[GRAM_ROWS][2 * FLOATS];
            _Pragma("GCC unroll 8") for (int r = 0; r < GRAM_ROWS; r++)
                AT(floats, found[r]) = first[r], AT(floats, found[r] + FLOATS) = second[r];
            for (int64_t i = top; i < top + GRAM_ROWS && i < size; i++) {
                int64_t count = i + 1 - left < 2 * FLOATS ? i + 1 - left : 2 * FLOATS;
                for (int64_t j = 0; j < count; j++) sums[i * (i + 1) / 2 + left + j] += found[i - top][j];
            }
        }
}

/* The packed places, and the products, of entry `last` with itself and those before it.
 * It reads and writes up to PAIR_PADDING past their ends. */
INLINE void list_pairs(const int32_t *places, const double *values, int last, int32_t *cells,
                       double *products) {
    eight_places own = (eight_places){0} + places[last];
    double factor = values[last];
    for (int b = 0; b <= last; b += PAIR_PADDING) {
        eight_places other = AT(const eight_places, places + b), is_above = other > own;
        eight_places high = (other & is_above) | (own & ~is_above), low = own + other - high;
        AT(eight_places, cells + b) = (high * (high + 1) >> 1) + low;
        for (int k = 0; k < PAIR_PADDING; k += DOUBLES)
            AT(doubles, products + b + k) = factor * AT(const doubles, values + b + k);
    }
}

/* strip[place, :] += weight x[place] values[:always], for each entry of x's list. Its first `always`
 * entries are every row's, so their pairs need no scattering. Among those, a line of the strip is
 * whole only up to its own entry. `stride` is `always` rounded up to DOUBLES; the excess is waste. */
INLINE void add_strip(const int32_t *places, const double *values, int count, int always,
                      double weight, int64_t stride, double *restrict strip) {
    for (int a = 0; a < always; a += DOUBLES) {
        doubles front = weight * AT(const doubles, values + a);
        for (int b = a; b < count; b++) AT(doubles, strip + places[b] * stride + a) += front * values[b];
    }
}

/* Insertion, as a row's list is mostly in order already. */
INLINE void sort_list(int32_t *places, double *values, int count) {
    for (int a = 1; a < count; a++) {
        int32_t place = places[a], b = a;
        if (places[a - 1] <= place) continue;
        double value = values[a];
        for (; b && places[b - 1] > place; b--) places[b] = places[b - 1], values[b] = values[b - 1];
        places[b] = place, values[b] = value;
    }
}

/* sums += weight x x', four of its lines at a time. It sorts x's list. */
static __attribute__((noinline)) void add_pairs(int32_t *restrict places, double *restrict values,
                                                int count, double weight, double *restrict sums) {
    sort_list(places, values, count);
    for (; count >= 4; count -= 4) {
        const int first = count - 4;
        double *lines[4], factors[4], found[4];
        EACH_OF_FOUR {
            lines[r] = sums + (places[first + r] * (places[first + r] + 1) >> 1);
            factors[r] = weight * values[first + r];
        }
        for (int b = 0; b <= first; b++) {
            scalar_loop();
            EACH_OF_FOUR found[r] = lines[r][places[b]] + factors[r] * values[b];
            EACH_OF_FOUR lines[r][places[b]] = found[r];
        }
        EACH_OF_FOUR for (int b = first + 1; b <= first + r; b++) lines[r][places[b]] += factors[r] * values[b];
    }
    for (int a = 0; a < count; a++)
        for (int b = 0; b <= a; b++)
            sums[(places[a] * (places[a] + 1) >> 1) + places[b]] += weight * values[a] * values[b];
}

/* sums[cells, :] += products * weights, where a cell has a multiple of PAIR_PADDING sums. */
INLINE void add_weighted_pairs(const int32_t *cells, const double *products, int count,
                               const double *weights, int64_t grams, double *sums) {
    for (int64_t c = 0; c < grams; c += DOUBLES) {
        doubles weight = AT(const doubles, weights + c);
        int k = 0;
        for (; k + 4 <= count; k += 4) {
            double *at[4];
            EACH_OF_FOUR at[r] = sums + cells[k + r] * grams + c;
            EACH_OF_FOUR AT(doubles, at[r]) += products[k + r] * weight;
        }
        for (; k < count; k++) AT(doubles, sums + cells[k] * grams + c) += products[k] * weight;
    }
}
