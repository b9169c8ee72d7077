/* Real FFTs of eight lines at a time; see grid/fourier.py.
 *
 * The lines fill the lanes of two vectors, as real and as imaginary parts, so a strided axis costs
 * no more than a contiguous one, and a derivative goes there and back within the cache. Library
 * FFTs, which take one line after another, are two to six times slower at this.
 *
 * The file that includes this one defines the TARGET.
 */
#define STEP static inline __attribute__((always_inline)) TARGET

enum { FORWARD, BACKWARD, DERIVATIVE, HIGH_MODES, MOST_RADIX = 11, LINES = 8 };

typedef struct {
    int kind;
    double slope;        /* the first wavenumber */
    const double *roots; /* of unity */
    const int64_t *plan; /* the place of each wave, and then the radices */
    double *source, *out;
    count before, n, after;
} Job;

typedef struct { four re, im; } wave;

STEP wave plus(wave a, wave b) { return (wave){a.re + b.re, a.im + b.im}; }
STEP wave minus(wave a, wave b) { return (wave){a.re - b.re, a.im - b.im}; }
STEP wave turned(wave a) { return (wave){a.im, -a.re}; } /* times −i */
STEP wave swapped(wave a) { return (wave){a.im, a.re}; }
STEP wave scaled(wave a, double c) { return (wave){a.re * c, a.im * c}; }
STEP wave times(wave a, const double *w)
{
    return (wave){a.re * w[0] - a.im * w[1], a.re * w[1] + a.im * w[0]};
}

STEP void four_waves(const wave *x, wave *y)
{
    const wave a = plus(x[0], x[2]), b = minus(x[0], x[2]);
    const wave c = plus(x[1], x[3]), d = turned(minus(x[1], x[3]));
    y[0] = plus(a, c), y[1] = plus(b, d), y[2] = minus(a, c), y[3] = minus(b, d);
}

/* The DFT of r values. roots[k * apart] is exp(−2πi k / r). */
STEP void butterfly(const int r, const wave *x, wave *y, const double *roots, count apart)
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

/* One pass of Cooley and Tukey over n values, which holds transforms of `length`. */
STEP void pass(const int r, const int back, wave *values, count n, count length,
                 const double *restrict roots, count size)
{
    const count m = length / r, apart = 2 * (size / length);
    for (wave *own = values; own < values + n; own += length)
        for (count j = 0; j < m; j++) {
            wave x[MOST_RADIX], y[MOST_RADIX];
            UNROLLED for (int k = 0; k < r; k++) {
                x[k] = own[j + k * m];
                if (back && k && m > 1) x[k] = times(x[k], roots + j * k * apart);
            }
            butterfly(r, x, y, roots, m * apart);
            UNROLLED for (int k = 0; k < r; k++)
                own[j + k * m] = !back && k && m > 1 ? times(y[k], roots + j * k * apart) : y[k];
        }
}

/* The DFT in place. It leaves the waves with their digits reversed, or if `back` expects that. */
static TARGET void transform(wave *values, count n, count length, const int64_t *radices, int back,
                            const double *roots, count size)
{
    if (length == 1) return;
    const count m = length / *radices, some = m >= 128 ? m : n; /* long ones apart, for the cache */
    for (count i = 0; back && i < n; i += some)
        transform(values + i, some, m, radices + 1, back, roots, size);
#define PASS(r) \
    if (*radices == r && back) pass(r, 1, values, n, length, roots, size); \
    if (*radices == r && !back) pass(r, 0, values, n, length, roots, size);
    PASS(2) PASS(3) PASS(4) PASS(5) PASS(7) PASS(8) PASS(11)
    for (count i = 0; !back && i < n; i += some)
        transform(values + i, some, m, radices + 1, back, roots, size);
}

/* Between the waves z of a + i b, and the packed modes of a and of b. The way back is a forward
 * transform with the real and imaginary parts swapped before and after. */
STEP void repack(int kind, wave *z, wave *modes, const int64_t *place, count n, double slope)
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

static TARGET void some_strips(const void *given, count first, count end, double *space)
{
    const Job job = *(const Job *)given;
    const count n = job.n, kind = job.kind;
    wave *z = (wave *)space, *modes = z + n + 1;
    double *in = (double *)(kind == BACKWARD ? modes : z), *done = (double *)(kind ? z : modes);
    for (count index = first; index < end; index++) {
        const Strip at = strip_at(index, job.before, n, job.after, LINES);
        move(0, LINES, 0, job.source + at.start, in, n, job.after, at.apart, at.left);
        if (kind != BACKWARD) transform(z, n, n, job.plan + n, 0, job.roots, n);
        repack(kind, z, modes, job.plan, n, job.slope);
        if (kind != FORWARD) transform(z, n, n, job.plan + n, 1, job.roots, n);
        move(1, LINES, kind ? LINES / 2 : 0, job.out + at.start, done, n, job.after, at.apart, at.left);
    }
}

static void all_strips(const Job *job)
{
    in_parallel(some_strips, job, strips_of(job->before, job->after, LINES),
                job->before * job->n * job->after, LINES * (2 * job->n + 1));
}
