/* What the kernels share: vectors of four values, and a small product in registers. */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define TUNED __attribute__((target("avx2,fma")))
#define WIDE __attribute__((target("avx2,fma,avx512f,avx512vl")))
#define IS_WIDE __builtin_cpu_supports("avx512vl")
#define INLINE static inline __attribute__((always_inline)) TUNED
#define UNROLLED _Pragma("GCC unroll 16")

enum { AHEAD = 32 }; /* values that are fetched in advance along each row */
typedef Py_ssize_t count;
typedef double four __attribute__((vector_size(32)));
typedef double stored __attribute__((vector_size(32), aligned(8), may_alias)); /* in any array */

/* Up to four values, of which `left` lie within the line. */
INLINE four load(const double *from, count left)
{
    if (left >= 4) return *(const stored *)from;
    return (four){left > 0 ? from[0] : 0, left > 1 ? from[1] : 0, left > 2 ? from[2] : 0, 0};
}

INLINE void store(double *to, four values, count left)
{
    if (left >= 4) *(stored *)to = values;
    else {
        if (left > 0) to[0] = values[0];
        if (left > 1) to[1] = values[1];
        if (left > 2) to[2] = values[2];
    }
}

/* The same for values that are `apart` apart. */
INLINE four gather(const double *from, count apart, count left)
{
    if (apart == 1) return load(from, left);
    four values = {0};
    for (int k = 0; k < 4 && k < left; k++) values[k] = from[k * apart];
    return values;
}

INLINE void scatter(double *to, count apart, four values, count left)
{
    if (apart == 1) store(to, values, left);
    else for (int k = 0; k < 4 && k < left; k++) to[k * apart] = values[k];
}

/* sums[m][0..7] = Σ_k a[m * a_row + k * a_step] * b[k][0..7], for m < 4 */
INLINE void tile(count depth, const double *a, count a_row, count a_step, const double *b,
                 four sums[4][2])
{
    for (int m = 0; m < 4; m++) sums[m][0] = sums[m][1] = (four){0};
#pragma GCC unroll 4
    for (count k = 0; k < depth; k++)
        for (int m = 0; m < 4; m++)
            for (int v = 0; v < 2; v++)
                sums[m][v] += a[m * a_row + k * a_step] * *(const stored *)(b + 8 * k + 4 * v);
}

/* Two such tiles. The registers of AVX-512 hold both at once, which hides the latency of the sums.
 * Each sum is taken in the same order either way, so the results are the same to the bit. */
INLINE void tiles(const int wide, count depth, const double *a, const double *other_a, count a_row,
                  count a_step, const double *b, const double *other_b, four sums[4][2],
                  four other_sums[4][2])
{
    if (!wide) {
        tile(depth, a, a_row, a_step, b, sums);
        tile(depth, other_a, a_row, a_step, other_b, other_sums);
        return;
    }
    typedef double eight __attribute__((vector_size(64), aligned(8), may_alias));
    eight one[4] = {0}, other[4] = {0};
#pragma GCC unroll 4
    for (count k = 0; k < depth; k++)
        for (int m = 0; m < 4; m++) {
            one[m] += a[m * a_row + k * a_step] * *(const eight *)(b + 8 * k);
            other[m] += other_a[m * a_row + k * a_step] * *(const eight *)(other_b + 8 * k);
        }
    for (int m = 0; m < 4; m++) *(eight *)sums[m] = one[m], *(eight *)other_sums[m] = other[m];
}

/* Transposes the 4 × 4 values whose rows are `from_step` apart, and will be `to_step` apart. */
INLINE void transpose(const double *from, count from_step, double *to, count to_step)
{
    UNROLLED for (int k = 0; k < 4; k += 2) {
        const four a = _mm256_loadu2_m128d(from + 2 * from_step + k, from + k);
        const four b = _mm256_loadu2_m128d(from + 3 * from_step + k, from + from_step + k);
        store(to + k * to_step, _mm256_unpacklo_pd(a, b), 4);
        store(to + (k + 1) * to_step, _mm256_unpackhi_pd(a, b), 4);
    }
}

/* Copies `n` nodes of up to `width` lines into a strip, as [node][line], or if `back` out of it.
 * The nodes are `after` apart, and the lines `apart`. Line l has the place l ^ swap in the strip. */
INLINE void move(const int back, const int width, int swap, double *lines, double *strip, count n,
                 count after, count apart, count left)
{
    count i = 0;
    for (; after == 1 && left >= width && i + 4 <= n; i += 4) {
        UNROLLED for (int v = 0; v < width; v += 4) {
            double *part = strip + width * i + (v ^ swap), *own = lines + v * apart + i;
            __builtin_prefetch(lines + width * (apart + i) + 4 * v, 0, 2);
            __builtin_prefetch(lines + width * (apart + i) + 4 * v + 8, 0, 2);
            if (back) transpose(part, width, own, apart);
            else transpose(own, apart, part, width);
        }
    }
    for (; apart == 1 && left >= width && i < n; i++) {
        UNROLLED for (int v = 0; v < width; v += 4) {
            double *part = strip + width * i + (v ^ swap), *own = lines + i * after + v;
            if (v % 8 == 0) __builtin_prefetch(own + AHEAD, 0, 2);
            store(back ? own : part, load(back ? part : own, 4), 4);
        }
    }
    for (; i < n; i++)
        for (int v = 0; v < width; v += 4) {
            double *part = strip + width * i + (v ^ swap), *own = lines + i * after + v * apart;
            if (back) scatter(own, apart, load(part, 4), left - v);
            else store(part, gather(own, apart, left - v), 4);
        }
}

/* The number of strips of `width` lines in an array [before][along][after]. */
static inline count strips_of(count before, count after, count width)
{
    return after == 1 ? (before + width - 1) / width : before * ((after + width - 1) / width);
}

/* Where such a strip starts, how far its lines are apart, and how many are left from it on. */
typedef struct { count start, apart, left; } Strip;

static inline Strip strip_at(count index, count before, count along, count after, count width)
{
    if (after == 1) return (Strip){index * width * along, along, before - index * width};
    const count in_plane = (after + width - 1) / width, first = index % in_plane * width;
    return (Strip){index / in_plane * along * after + first, 1, after - first};
}

/* A matrix of n columns, whose rows are padded to a multiple of 4, times a strip of 8 lines. */
INLINE void product(const int wide, count n, const double *matrix, const double *strip, double *out,
                    count out_step)
{
    for (count i = 0; i < n; i += 8) {
        const double *rows = matrix + i * n;
        four sums[2][4][2];
        const int some = i + 4 < n ? 8 : 4;
        if (some == 4) tile(n, rows, n, 1, strip, sums[0]), memcpy(sums[1], sums[0], sizeof sums[0]);
        else tiles(wide, n, rows, rows + 4 * n, n, 1, strip, strip, sums[0], sums[1]);
        UNROLLED for (int m = 0; m < 8; m++)
            if (i + m < n) memcpy(out + (i + m) * out_step, sums[m / 4][m % 4], sizeof(double[8]));
    }
}

/* Some of a job's items, with work space of its own that starts on a cache line. */
typedef void Share(const void *job, count first, count end, double *space);
/* Shares the items out among the threads, if they hold enough `values` to be worth it. What an item
 * gives never depends on who does it. Without room for the work space, it sets an error. */
void in_parallel(Share *share, const void *job, count items, count values, count space);
/* Whether each array has the number of values that follows it. If not, it sets an error. */
int have_sizes(int arrays, ...);
/* Releases the arrays, and returns what a function without a result does. */
PyObject *released(int arrays, ...);

typedef PyObject *Function(PyObject *module, PyObject *arguments);
Function folded, fourier, blocks, bloch, contract, reduce, merge, sweep, expand, combine, cut, refill;
