/* What the kernels share: vectors of W values, strips of lines, and a small product in registers.
 *
 * All is compiled twice: for AVX2, and with WIDE for AVX-512. A file that defines NARROW keeps
 * vectors of four values in both.
 */
#include "jobs.h"
#include <immintrin.h>
#include <math.h>

#ifdef WIDE
#define TUNED __attribute__((target("avx2,fma,avx512f,avx512vl,avx512dq")))
#else
#define TUNED __attribute__((target("avx2,fma")))
#endif
#if defined(WIDE) && !defined(NARROW)
#define W 8
#define INTRINSIC(name) _mm512_##name##_pd
#else
#define W 4
#define INTRINSIC(name) _mm256_##name##_pd
#endif
#define INLINE static inline __attribute__((always_inline)) TUNED
#define UNROLLED _Pragma("GCC unroll 16")

enum { LINES = 2 * W /* in a strip */, AHEAD = 48 /* values that are fetched in advance in a row */ };
typedef double vec __attribute__((vector_size(8 * W)));
typedef double stored __attribute__((vector_size(8 * W), aligned(8), may_alias)); /* in any array */
typedef int64_t mask __attribute__((vector_size(8 * W)));

INLINE vec all(double value) { return INTRINSIC(set1)(value); }
INLINE vec least(vec a, vec b) { return INTRINSIC(min)(a, b); }
INLINE vec most(vec a, vec b) { return INTRINSIC(max)(a, b); }
INLINE vec magnitude(vec a) { return (vec)((mask)a & INT64_MAX); }

#if W == 8
#define LANES ((vec){0, 1, 2, 3, 4, 5, 6, 7})
#define INSIDE(left) ((left) > 0 ? (1 << (left)) - 1 : 0)
#define LOAD_SOME(from, left) _mm512_maskz_loadu_pd(INSIDE(left), from)
#define STORE_SOME(to, values, left) _mm512_mask_storeu_pd(to, INSIDE(left), values)
#else
#define LANES ((vec){0, 1, 2, 3})
#define INSIDE(left) (__m256i)((mask){0, 1, 2, 3} < (left))
#define LOAD_SOME(from, left) _mm256_maskload_pd(from, INSIDE(left))
#define STORE_SOME(to, values, left) \
    for (int k = 0; k < 3 && k < (left); k++) (to)[k] = (values)[k] /* AMD's masked store is slow */
#endif

/* Up to W values, of which `left` lie within the line. */
INLINE vec load(const double *from, count left)
{
    if (left >= W) return *(const stored *)from;
    return LOAD_SOME(from, left);
}

INLINE void store(double *to, vec values, count left)
{
    if (left >= W) *(stored *)to = values;
    else STORE_SOME(to, values, left);
}

INLINE double sum_of(vec values)
{
    double sum = 0;
    for (int k = 0; k < W; k += 2) sum += values[k] + values[k + 1];
    return sum;
}

INLINE void transpose(vec *rows)
{
    vec pairs[W];
    UNROLLED for (int k = 0; k < W; k += 2) {
        pairs[k] = INTRINSIC(unpacklo)(rows[k], rows[k + 1]);
        pairs[k + 1] = INTRINSIC(unpackhi)(rows[k], rows[k + 1]);
    }
#if W == 8
    vec fours[W];
    UNROLLED for (int k = 0; k < 4; k++) {
        const int at = k / 2 * 4 + k % 2;
        fours[at] = _mm512_shuffle_f64x2(pairs[at], pairs[at + 2], 0x88);
        fours[at + 2] = _mm512_shuffle_f64x2(pairs[at], pairs[at + 2], 0xdd);
    }
    UNROLLED for (int k = 0; k < 4; k++) {
        rows[k] = _mm512_shuffle_f64x2(fours[k], fours[k + 4], 0x88);
        rows[k + 4] = _mm512_shuffle_f64x2(fours[k], fours[k + 4], 0xdd);
    }
#else
    UNROLLED for (int k = 0; k < 2; k++) {
        rows[k] = _mm256_permute2f128_pd(pairs[k], pairs[k + 2], 0x20);
        rows[k + 2] = _mm256_permute2f128_pd(pairs[k], pairs[k + 2], 0x31);
    }
#endif
}

/* Some lines of an array: where they start, how far their nodes and the lines themselves are
 * apart, and how many lines are left from the first on. One of the two distances is 1. */
typedef struct { count start, after, apart, left; } Strip;

/* The number of strips in an array [before][along][after]. */
static inline count strips_of(count before, count after, count width)
{
    return after == 1 ? (before + width - 1) / width : before * ((after + width - 1) / width);
}

static inline Strip strip_at(count index, count before, count along, count after)
{
    if (after == 1) return (Strip){index * LINES * along, 1, along, before - index * LINES};
    const count in_plane = (after + LINES - 1) / LINES, first = index % in_plane * LINES;
    return (Strip){index / in_plane * along * after + first, after, 1, after - first};
}

/* The items of a job that takes one strip of `width` lines after another, each in so many parts. */
static inline void over_strips(Job *job, count before, count along, count after, count width, count parts)
{
    job->values = before * along * after, job->items = parts * strips_of(before, after, width);
    job->unit = along * (after == 1 ? width : after), job->per_unit = parts * strips_of(1, after, width);
}

/* W nodes of W contiguous lines. */
INLINE void move_square(const int back, double *lines, count apart, count left, vec *strip, count nodes)
{
    vec rows[W];
    UNROLLED for (int k = 0; k < W; k++)
        rows[k] = back ? (k < nodes ? strip[2 * k] : all(0)) : load(lines + k * apart, k < left ? nodes : 0);
    transpose(rows);
    UNROLLED for (int k = 0; k < W; k++) {
        if (back && k < left) store(lines + k * apart, rows[k], nodes);
        if (!back && k < nodes) strip[2 * k] = rows[k];
        __builtin_prefetch(lines + k * apart + AHEAD, 0, 2);
    }
}

/* Copies `n` nodes of the lines into a strip, as [node][line], or if `back` out of it. */
INLINE void move(const int back, double *field, const Strip at, vec *strip, count n)
{
    double *lines = field + at.start;
    for (count i = 0; at.after == 1 && i < n; i += W)
        for (int v = 0; v < 2; v++) {
            double *own = lines + v * W * at.apart + i;
            vec *part = strip + 2 * i + v;
            if (at.left >= LINES && i + W <= n) move_square(back, own, at.apart, W, part, W);
            else move_square(back, own, at.apart, at.left - v * W, part, n - i);
        }
    for (count i = 0; at.after != 1 && i < n; i++)
        UNROLLED for (int v = 0; v < 2; v++) {
            double *own = lines + i * at.after + v * W;
            if (v * W % 8 == 0) __builtin_prefetch(own + AHEAD, 0, 2);
            if (back) store(own, strip[2 * i + v], at.left - v * W);
            else strip[2 * i + v] = load(own, at.left - v * W);
        }
}

/* The nodes of a strip where they lie: in a field, so that computing hides the waits for it, or in
 * a copy. */
typedef struct { double *first; count apart; } Nodes;

INLINE Nodes in_strip(const vec *strip) { return (Nodes){(double *)strip, LINES}; }
INLINE stored *node(Nodes nodes, count i) { return (stored *)(nodes.first + i * nodes.apart); }
INLINE int needs_copy(Strip at) { return at.after == 1 || at.left < LINES; }

INLINE Nodes nodes_of(double *field, Strip at, vec *strip)
{
    return needs_copy(at) ? in_strip(strip) : (Nodes){field + at.start, at.after};
}

INLINE void look_ahead(Nodes nodes, count i)
{
    if (__builtin_constant_p(nodes.apart)) return; /* then it is a copy */
    for (int k = 0; k < LINES; k += 8) __builtin_prefetch((double *)node(nodes, i) + k + AHEAD, 0, 2);
}

/* With `keep`, the nodes are copied there on the way. */
INLINE void some_rows(const int rows, count left, count n, const double *matrix, Nodes in, vec *keep, Nodes out)
{
    vec sums[W][2];
    UNROLLED for (int m = 0; m < rows; m++) sums[m][0] = sums[m][1] = all(0);
    for (count k = 0; k < n; k++) {
        const vec low = node(in, k)[0], high = node(in, k)[1];
        if (keep) keep[2 * k] = low, keep[2 * k + 1] = high, look_ahead(in, k);
        UNROLLED for (int m = 0; m < rows; m++) {
            const vec entry = all(matrix[m * n + k]);
            sums[m][0] += entry * low, sums[m][1] += entry * high;
        }
    }
    UNROLLED for (int m = 0; m < rows; m++)
        if (m < left) node(out, m)[0] = sums[m][0], node(out, m)[1] = sums[m][1], look_ahead(out, m);
}

/* The values of a square matrix, whose rows are padded to a multiple of 4. */
static inline count padded_size(count n) { return (n + 3) / 4 * 4 * n; }

/* Such a matrix times some nodes. With `keep`, they are read only once, and so may be `out`. */
INLINE void product_between(count n, const double *matrix, Nodes in, vec *keep, Nodes out)
{
    if (n > 4) some_rows(W, n, n, matrix, in, keep, out);
    else some_rows(4, n, n, matrix, in, keep, out);
    if (keep) in = in_strip(keep);
    for (count i = W; i < n; i += W) {
        const Nodes rest = {out.first + i * out.apart, out.apart};
        if (W == 4 || i + 4 < n) some_rows(W, n - i, n, matrix + i * n, in, NULL, rest);
        else some_rows(4, n - i, n, matrix + i * n, in, NULL, rest);
    }
}

INLINE void product(count n, const double *matrix, const vec *strip, vec *out)
{
    product_between(n, matrix, in_strip(strip), NULL, in_strip(out));
}
