/* Complex FFTs of as many sequences as a vector has lanes. */
#include "lanes.h"

enum { FORWARD, BACKWARD, DERIVATIVE, HIGH_MODES, MOST_RADIX = 11 };

typedef struct { vec re, im; } wave;

INLINE wave plus(wave a, wave b) { return (wave){a.re + b.re, a.im + b.im}; }
INLINE wave minus(wave a, wave b) { return (wave){a.re - b.re, a.im - b.im}; }
INLINE wave turned(wave a) { return (wave){a.im, -a.re}; } /* times −i */
INLINE wave swapped(wave a) { return (wave){a.im, a.re}; }
INLINE wave scaled(wave a, double c) { return (wave){a.re * c, a.im * c}; }
INLINE wave times(wave a, const double *w)
{
    return (wave){a.re * w[0] - a.im * w[1], a.re * w[1] + a.im * w[0]};
}

INLINE void four_waves(const wave *x, wave *y)
{
    const wave a = plus(x[0], x[2]), b = minus(x[0], x[2]);
    const wave c = plus(x[1], x[3]), d = turned(minus(x[1], x[3]));
    y[0] = plus(a, c), y[1] = plus(b, d), y[2] = minus(a, c), y[3] = minus(b, d);
}

/* The DFT of r values. roots[k * apart] is exp(−2πi k / r). */
INLINE void butterfly(const int r, const wave *x, wave *y, const double *roots, count apart)
{
    if (r == 2) y[0] = plus(x[0], x[1]), y[1] = minus(x[0], x[1]);
    else if (r == 4) four_waves(x, y);
    else if (r == 8) {
        wave halves[2][4], even[4], odd[4];
        UNROLLED for (int k = 0; k < 8; k++) halves[k % 2][k / 2] = x[k];
        four_waves(halves[0], even), four_waves(halves[1], odd);
        odd[1] = scaled(plus(odd[1], turned(odd[1])), M_SQRT1_2), odd[2] = turned(odd[2]);
        odd[3] = scaled(minus(turned(odd[3]), odd[3]), M_SQRT1_2);
        UNROLLED for (int k = 0; k < 4; k++)
            y[k] = plus(even[k], odd[k]), y[k + 4] = minus(even[k], odd[k]);
    } else {
        y[0] = x[0];
        UNROLLED for (int k = 1; k <= r / 2; k++) {
            wave even = x[0], odd = {0};
            UNROLLED for (int j = 1; j <= r / 2; j++) {
                const double *root = roots + j * k % r * apart;
                even = plus(even, scaled(plus(x[j], x[r - j]), root[0]));
                odd = plus(odd, scaled(turned(minus(x[j], x[r - j])), root[1]));
            }
            y[0] = plus(y[0], plus(x[k], x[r - k]));
            y[k] = minus(even, odd), y[r - k] = plus(even, odd);
        }
    }
}

/* Waves in an array: each has its real parts, and `gap` values from there its imaginary ones. */
typedef struct { double *first; count apart, gap; } Waves;

INLINE Waves packed(wave *waves) { return (Waves){(double *)waves, 2 * W, W}; }
INLINE stored *part(Waves waves, count k, int is_imaginary)
{
    return (stored *)(waves.first + k * waves.apart + is_imaginary * waves.gap);
}

/* One pass of Cooley and Tukey over n values, which holds transforms of `length`. With `back`, the
 * real and imaginary parts are read and written in one another's place. That makes it the inverse. */
INLINE void pass(const int r, const int back, const int is_last, Waves from, Waves to,
                 count n, count length, const double *restrict roots, count size)
{
    const count m = is_last ? 1 : length / r, apart = 2 * (size / length);
    for (count start = 0; start < n; start += length)
        for (count j = 0; j < m; j++) {
            wave x[MOST_RADIX], y[MOST_RADIX];
            UNROLLED for (int k = 0; k < r; k++) {
                x[k] = (wave){*part(from, start + j + k * m, 0), *part(from, start + j + k * m, 1)};
                if (back) x[k] = swapped(x[k]);
                if (back && k && !is_last) x[k] = times(x[k], roots + j * k * apart);
            }
            butterfly(r, x, y, roots, m * apart);
            UNROLLED for (int k = 0; k < r; k++) {
                if (!back && k && !is_last) y[k] = times(y[k], roots + j * k * apart);
                if (back) y[k] = swapped(y[k]);
                *part(to, start + j + k * m, 0) = y[k].re, *part(to, start + j + k * m, 1) = y[k].im;
            }
        }
}

static TUNED void transform(wave *inner, count n, count length, const int64_t *radices, int back,
                            const double *roots, count size);

/* The DFT from `outer` to `inner`, which may be the same. It leaves the waves with their digits
 * reversed. With `back`, it is the inverse without its factor, and goes the other way. */
INLINE void transform_from(const Waves outer, wave *inner, count n, count length, const int64_t *radices,
                           const int back, const double *roots, count size)
{
    const count m = length / *radices, some = m >= 64 ? m : n; /* long ones apart, for the cache */
    for (count i = 0; m > 1 && back && i < n; i += some)
        transform(inner + i, some, m, radices + 1, back, roots, size);
#define PASS(r, is_last) \
    if (back) pass(r, 1, is_last, packed(inner), outer, n, length, roots, size); \
    else pass(r, 0, is_last, outer, packed(inner), n, length, roots, size);
#define RADIX(r) \
    if (*radices == r && m > 1) { PASS(r, 0) } \
    if (*radices == r && m == 1) { PASS(r, 1) }
    RADIX(2) RADIX(3) RADIX(4) RADIX(5) RADIX(7) RADIX(8) RADIX(11)
    for (count i = 0; m > 1 && !back && i < n; i += some)
        transform(inner + i, some, m, radices + 1, back, roots, size);
}

/* The same in place. */
static TUNED void transform(wave *inner, count n, count length, const int64_t *radices, int back,
                            const double *roots, count size)
{
    transform_from(packed(inner), inner, n, length, radices, back, roots, size);
}
