/* Real FFTs of eight lines at a time; see grid/fourier.py.
 *
 * The lines fill the lanes of a vector, four as real and four as imaginary parts, so a strided
 * axis costs no more than a contiguous one, and a derivative goes there and back within the cache.
 * Library FFTs, which take one line after another, are two to six times slower at this.
 */
#include "lanes.h"

enum { FORWARD, BACKWARD, DERIVATIVE, HIGH_MODES, MOST_RADIX = 11 };
typedef struct { four re, im; } wave;

INLINE wave plus(wave a, wave b) { return (wave){a.re + b.re, a.im + b.im}; }
INLINE wave minus(wave a, wave b) { return (wave){a.re - b.re, a.im - b.im}; }
INLINE wave turned(wave a) { return (wave){a.im, -a.re}; } /* times −i */
INLINE wave swapped(wave a) { return (wave){a.im, a.re}; }
INLINE wave scaled(wave a, double c) { return (wave){a.re * c, a.im * c}; }
INLINE wave times(wave a, const double *w)
{
    return (wave){a.re * w[0] - a.im * w[1], a.re * w[1] + a.im * w[0]};
}

/* The DFT of r values. roots[k * apart] is exp(−2πi k / r). */
INLINE void butterfly(const int r, const wave *x, wave *y, const double *roots, count apart)
{
    if (r == 2) y[0] = plus(x[0], x[1]), y[1] = minus(x[0], x[1]);
    else if (r == 4) {
        const wave a = plus(x[0], x[2]), b = minus(x[0], x[2]);
        const wave c = plus(x[1], x[3]), d = turned(minus(x[1], x[3]));
        y[0] = plus(a, c), y[1] = plus(b, d), y[2] = minus(a, c), y[3] = minus(b, d);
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

/* One pass of Cooley and Tukey over n values, which holds transforms of `length`. */
INLINE void pass(const int r, const int back, wave *values, count n, count length,
                 const double *restrict roots, count size)
{
    const count m = length / r, apart = 2 * (size / length);
    for (wave *part = values; part < values + n; part += length)
        for (count j = 0; j < m; j++) {
            wave x[MOST_RADIX], y[MOST_RADIX];
            UNROLLED for (int k = 0; k < r; k++) {
                x[k] = part[j + k * m];
                if (back && k && m > 1) x[k] = times(x[k], roots + j * k * apart);
            }
            butterfly(r, x, y, roots, m * apart);
            UNROLLED for (int k = 0; k < r; k++)
                part[j + k * m] = !back && k && m > 1 ? times(y[k], roots + j * k * apart) : y[k];
        }
}

/* The DFT in place. It leaves the waves with their digits reversed, or if `back` expects that. */
static TUNED void transform(wave *values, count n, count length, const int64_t *radices, int back,
                            const double *roots, count size)
{
    if (length == 1) return;
    const count m = length / *radices, some = m >= 256 ? m : n; /* long ones apart, for the cache */
    for (count i = 0; back && i < n; i += some)
        transform(values + i, some, m, radices + 1, back, roots, size);
#define PASS(r) \
    if (*radices == r && back) pass(r, 1, values, n, length, roots, size); \
    if (*radices == r && !back) pass(r, 0, values, n, length, roots, size);
    PASS(2) PASS(3) PASS(4) PASS(5) PASS(7) PASS(11)
    for (count i = 0; !back && i < n; i += some)
        transform(values + i, some, m, radices + 1, back, roots, size);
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

/* Copies up to eight lines into the waves, or if `back` out of them. The first four lines are the
 * real parts, unless it is to `swap` them. */
INLINE void move(const int back, int swap, double *lines, four *waves, count n, count after,
                 count left)
{
    const count apart = after == 1 ? n : 1;
    count i = 0;
    for (; after == 1 && left >= 8 && i + 4 <= n; i += 4) {
        UNROLLED for (int k = 0; k < 4; k++) __builtin_prefetch(lines + 8 * (n + i + k));
        UNROLLED for (int v = 0; v < 2; v++) {
            double *part = (double *)(waves + 2 * i + (v ^ swap)), *own = lines + 4 * v * n + i;
            if (back) transpose(part, 8, own, n);
            else transpose(own, n, part, 8);
        }
    }
    for (; i < n; i++) {
        __builtin_prefetch(lines + i * after + 16, 0, 2);
        UNROLLED for (int v = 0; v < 2; v++) {
            double *own = lines + i * after + 4 * v * apart;
            if (back) scatter(own, apart, waves[2 * i + (v ^ swap)], left - 4 * v);
            else waves[2 * i + v] = gather(own, apart, left - 4 * v);
        }
    }
}

/* Between the waves z of a + i b, and the packed modes of a and of b. The way back is a forward
 * transform with the real and imaginary parts swapped before and after. */
INLINE void repack(int kind, wave *z, wave *modes, const int64_t *place, count n, double slope)
{
    const count half = n % 2 ? 0 : n / 2;
    if (kind == FORWARD) modes[0] = z[0], modes[n - 1] = z[place[half]];
    if (kind == BACKWARD) z[place[half]] = swapped(scaled(modes[n - 1], 1.0 / n));
    if (kind == BACKWARD) z[0] = swapped(scaled(modes[0], 1.0 / n));
    if (kind == DERIVATIVE)
        z[0] = (wave){0}, z[place[half]] = swapped(scaled(z[place[half]], fabs(slope) * half / n));
    if (kind == HIGH_MODES) z[0] = (wave){0}, z[place[half]] = swapped(scaled(z[place[half]], 1.0 / n));
    for (count k = 1; 2 * k < n; k++) {
        wave *a = z + place[k], *b = z + place[n - k];
        if (kind == FORWARD) {
            modes[2 * k - 1] = scaled(plus(*a, *b), 0.5);
            modes[2 * k] = scaled(turned(minus(*a, *b)), 0.5);
        } else if (kind == BACKWARD) {
            *a = swapped(scaled(minus(modes[2 * k - 1], turned(modes[2 * k])), 1.0 / n));
            *b = swapped(scaled(plus(modes[2 * k - 1], turned(modes[2 * k])), 1.0 / n));
        } else if (kind == HIGH_MODES) {
            const double root = 4 * k > n ? 4.0 * k / n - 1 : 0;
            *a = swapped(scaled(*a, root * root / n)), *b = swapped(scaled(*b, root * root / n));
        } else {
            *a = swapped(scaled(turned(*a), -slope * k / n));
            *b = swapped(scaled(turned(*b), slope * k / n));
        }
    }
}

static TUNED void all_lines(int kind, double slope, const double *roots, const int64_t *plan,
                            double *source, double *out, count before, count n, count after,
                            wave *z)
{
    wave *modes = z + n + 1, *in = kind == BACKWARD ? modes : z, *done = kind == FORWARD ? modes : z;
    const count lines = after == 1 ? before : after, apart = after == 1 ? n : 1;
    for (count plane = 0; plane < (after == 1 ? 1 : before); plane++)
        for (count first = 0; first < lines; first += 8) {
            const count start = plane * n * after + first * apart, left = lines - first;
            move(0, 0, source + start, (four *)in, n, after, left);
            if (kind != BACKWARD) transform(z, n, n, plan + n, 0, roots, n);
            repack(kind, z, modes, plan, n, slope);
            if (kind != FORWARD) transform(z, n, n, plan + n, 1, roots, n);
            move(1, kind != FORWARD, out + start, (four *)done, n, after, left);
        }
}

/* `plan` has the place of each wave, and then the radices. `slope` is the first wavenumber. */
PyObject *fourier(PyObject *module, PyObject *arguments)
{
    Py_buffer roots, plan, source, out;
    count before, n, after;
    double slope, *work;
    int kind;
    if (!PyArg_ParseTuple(arguments, "idy*y*y*w*(nnn)", &kind, &slope, &roots, &plan, &source, &out,
                          &before, &n, &after))
        return NULL;
    const count size = before * n * after;
    if (have_sizes(3, &roots, 2 * n, &source, size, &out, size) && (work = workspace(16 * n + 8)))
        all_lines(kind, slope, roots.buf, plan.buf, source.buf, out.buf, before, n, after,
                  (wave *)work);
    return released(4, &roots, &plan, &source, &out);
}
