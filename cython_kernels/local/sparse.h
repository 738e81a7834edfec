/* The two loops over a row of the sparse local pass. A column's state is one vector of four. */
#pragma once
#include "common/simd.h"

typedef struct {
    float change;
    float drift;   /* what each touch adds to it, before the row responds */
    float rate;    /* how far it moves for a unit of the row's pull */
    float damping; /* both are divided by 1 + damping·age */
} Column;

typedef float four __attribute__((vector_size(16), aligned(4), may_alias));
typedef int32_t four_places __attribute__((vector_size(16)));

#ifdef __clang__
#define PICK(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define PICK(a, b, ...) __builtin_shuffle(a, b, (four_places){__VA_ARGS__})
#endif

/* `is_real` is 0 for a place beyond the row's end. */
INLINE void meet_four(
    const Column *columns, four_places at, four x, four is_real, float age, float *drifts,
    float *rates, four *margin, four *reach
) {
    four a = AT(const four, columns + at[0]), b = AT(const four, columns + at[1]);
    four c = AT(const four, columns + at[2]), d = AT(const four, columns + at[3]);
    four ab = PICK(a, b, 0, 4, 1, 5), cd = PICK(c, d, 0, 4, 1, 5);
    four late_ab = PICK(a, b, 2, 6, 3, 7), late_cd = PICK(c, d, 2, 6, 3, 7);
    four fade = is_real / (1 + PICK(late_ab, late_cd, 2, 3, 6, 7) * age);
    four drift = PICK(ab, cd, 2, 3, 6, 7) * fade;
    four rate = PICK(late_ab, late_cd, 0, 1, 4, 5) * fade * x;
    x *= is_real;
    *margin += x * (PICK(ab, cd, 0, 1, 4, 5) + drift);
    *reach += x * rate;
    AT(four, drifts) = drift, AT(four, rates) = rate;
}

/* The row's margin after its columns' drift, and how far a unit of its pull would move that.
 * `drifts` and `rates` are for `move_row`, and have room for three more. No `values` are ones. */
INLINE float meet_row(
    const Column *columns, const int32_t *indices, const float *values, int64_t length, float age,
    float *drifts, float *rates, float *reach
) {
    const four ones = {1, 1, 1, 1};
    four margin = {0}, reaches = {0};
    int64_t k = 0;
    for (; k + 4 < length; k += 4) {
        four_places at = {indices[k], indices[k + 1], indices[k + 2], indices[k + 3]};
        four x = values ? AT(const four, values + k) : ones;
        meet_four(columns, at, x, ones, age, drifts + k, rates + k, &margin, &reaches);
    }
    if (length) { /* the last entry stands in for those beyond it, so no branch is mispredicted */
        static const float IS_REAL[8] = {1, 1, 1, 1, 0, 0, 0, 0};
        int64_t last = length - 1, b = k + (k < last), c = b + (b < last);
        four_places at = {indices[k], indices[b], indices[c], indices[last]};
        four x = values ? (four){values[k], values[b], values[c], values[last]} : ones;
        four is_real = AT(const four, IS_REAL + 4 - (length - k));
        meet_four(columns, at, x, is_real, age, drifts + k, rates + k, &margin, &reaches);
    }
    four both = PICK(margin, reaches, 0, 1, 4, 5) + PICK(margin, reaches, 2, 3, 6, 7);
    *reach = both[2] + both[3];
    return both[0] + both[1];
}

INLINE void move_four(Column *columns, four_places at, four change) {
    const four none = {0};
    AT(four, columns + at[0]) += PICK(change, none, 0, 5, 6, 7);
    AT(four, columns + at[1]) += PICK(change, none, 1, 5, 6, 7);
    AT(four, columns + at[2]) += PICK(change, none, 2, 5, 6, 7);
    AT(four, columns + at[3]) += PICK(change, none, 3, 5, 6, 7);
}

INLINE void fetch_four(const Column *columns, const int32_t *indices, int64_t k, int64_t length) {
    const int32_t *at = indices + (k < length - 4 ? k : length - 4);
    EACH_OF_FOUR prefetch(columns + at[r]);
}

/* It loops as often as `meet_row` did, which the processor then foresees. It stores whole columns,
 * since a load of one would wait for a store of its part. Meanwhile it fetches a later row's. */
INLINE void move_row(
    Column *columns, const int32_t *indices, int64_t length, const float *drifts,
    const float *rates, float pull, const int32_t *later, int64_t later_length
) {
    int64_t k = 0;
    for (; k + 4 < length; k += 4) {
        if (later_length >= 4) fetch_four(columns, later, k, later_length);
        four_places at = {indices[k], indices[k + 1], indices[k + 2], indices[k + 3]};
        move_four(columns, at, AT(const four, drifts + k) - pull * AT(const four, rates + k));
    }
    if (length) {
        int64_t last = length - 1, b = k + (k < last), c = b + (b < last);
        four_places at = {indices[k], indices[b], indices[c], indices[last]};
        move_four(columns, at, AT(const four, drifts + k) - pull * AT(const four, rates + k));
    }
    if (later_length >= 4) do {
        fetch_four(columns, later, k, later_length);
        fetch_four(columns, later, k + 4, later_length);
        fetch_four(columns, later, k + 8, later_length);
    } while ((k += 12) < later_length);
}
