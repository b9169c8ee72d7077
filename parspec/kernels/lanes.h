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

/* Work space that starts on a cache line, and lasts until the next call. NULL sets an error. */
double *workspace(count values);
/* Whether each array has the number of values that follows it. If not, it sets an error. */
int have_sizes(int arrays, ...);
/* Releases the arrays, and returns what a function without a result does. */
PyObject *released(int arrays, ...);

PyObject *folded(PyObject *, PyObject *), *fourier(PyObject *, PyObject *);
PyObject *reduce(PyObject *, PyObject *), *sweep(PyObject *, PyObject *);
PyObject *expand(PyObject *, PyObject *), *combine(PyObject *, PyObject *);
PyObject *cut(PyObject *, PyObject *), *refill(PyObject *, PyObject *);
