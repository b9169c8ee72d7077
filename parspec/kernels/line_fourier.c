/* Real FFTs of one contiguous line of 16 m values at a time, which stays in the first cache. The
 * formulas and the tables are in grid/line_fourier.py.
 */
#include "butterflies.h"

enum { PHASES = 8, HALVES = PHASES / W /* the vectors that hold them */ };
enum {
    ROOTS,
    PLAN,
    TWIDDLES, /* [k][A, B][real, imaginary][phase] */
    FIRST,    /* for k = 0, a real matrix [column][row] */
    SOURCE,
    OUT,
};

typedef struct {
    int kind;
    double slope;
    count m;
} Transform;

static const double EIGHTH_ROOTS[2]; /* the butterfly of eight has its own */

INLINE wave wave_at(const double *values) { return (wave){load(values, W), load(values + PHASES, W)}; }

/* `in` and `out` have a wave for each half, `apart` from one another. */
INLINE void first_wave(const double *matrix, const wave *in, wave *out, count apart)
{
    wave sums[2][HALVES] = {0};
    UNROLLED for (int j = 0; j < 2 * PHASES; j++) {
        const double entry = ((const double *)(in + j % PHASES / W * apart))[j / PHASES * W + j % W];
        UNROLLED for (int h = 0; h < HALVES; h++)
            sums[j % 2][h] = plus(sums[j % 2][h], scaled(wave_at(matrix + 2 * PHASES * j + h * W), entry));
    }
    UNROLLED for (int h = 0; h < HALVES; h++) out[h * apart] = plus(sums[0][h], sums[1][h]);
}

/* A z + B conj(y), or with `back` conj(A) z + B conj(y) */
INLINE wave mixed(const int back, wave a, wave z, wave b, wave y)
{
    const vec im = back ? -a.im : a.im;
    return (wave){a.re * z.re - im * z.im + b.re * y.re + b.im * y.im,
                  a.re * z.im + im * z.re + b.im * y.re - b.re * y.im};
}

INLINE void transpose_waves(wave *x)
{
    vec re[W], im[W];
    UNROLLED for (int j = 0; j < W; j++) re[j] = x[j].re, im[j] = x[j].im;
    transpose(re), transpose(im);
    UNROLLED for (int j = 0; j < W; j++) x[j] = (wave){re[j], im[j]};
}

/* The transform across the phases, for W values of k from `start` on. On the way back, the real
 * and imaginary parts are swapped before and after. `z` and `t` are [half][m]. */
INLINE void across(const int kind, const Transform own, double *const *data, count start, count left,
                   const wave *z, wave *t, const double *source, double *out)
{
    const count m = own.m;
    const int64_t *place = (const int64_t *)data[PLAN];
    wave x[PHASES], y[PHASES];
    UNROLLED for (int h = 0; kind != BACKWARD && h < HALVES; h++) {
        UNROLLED for (int j = 0; j < W; j++) {
            const count k = j < left ? start + j : start;
            const double *table = data[TWIDDLES] + 4 * PHASES * k + h * W;
            x[h * W + j] = kind == FORWARD && !j && !start ? t[h * m]
                : mixed(0, wave_at(table), z[h * m + place[k]], wave_at(table + 2 * PHASES), z[h * m + place[m - k]]);
        }
        transpose_waves(x + h * W);
    }
    if (kind != BACKWARD) butterfly(PHASES, x, y, EIGHTH_ROOTS, 0);
    UNROLLED for (int q = 0; q < PHASES; q++) {
        const count at = 2 * q * m + start;
        if (kind == FORWARD) store(out + at, y[q].re, left), store(out + at + m, y[q].im, left);
        if (kind == BACKWARD) x[q] = (wave){load(source + at + m, left), load(source + at, left)};
        if (kind == DERIVATIVE) {
            const vec factor = own.slope * (LANES + (double)(at - (2 * q >= PHASES) * 2 * PHASES * m));
            x[q] = (wave){y[q].re * factor, -y[q].im * factor};
        }
    }
    if (kind != FORWARD) butterfly(PHASES, x, y, EIGHTH_ROOTS, 0);
    UNROLLED for (int h = 0; kind != FORWARD && h < HALVES; h++) {
        transpose_waves(y + h * W);
        UNROLLED for (int j = 0; j < W; j++)
            if (j < left) t[h * m + start + j] = swapped(y[h * W + j]);
    }
}

static TUNED void into_waves(double *line, wave *z, count m, const int64_t *radices, const double *roots)
{
    transform_from((Waves){line, 2 * PHASES, PHASES}, z, m, m, radices, 0, roots, m);
}

static TUNED void out_of_waves(double *line, wave *z, count m, const int64_t *radices, const double *roots)
{
    transform_from((Waves){line, 2 * PHASES, PHASES}, z, m, m, radices, 1, roots, m);
}

INLINE void one_line(const int kind, const Transform own, double *const *data, count line, double *space)
{
    const count m = own.m, n = 2 * PHASES * m;
    const int64_t *place = (const int64_t *)data[PLAN], *radices = place + m + 1;
    const double *source = data[SOURCE] + line * n;
    double *out = data[OUT] + line * n;
    wave *z = (wave *)space, *t = z + HALVES * m;
    for (int h = 0; kind != BACKWARD && h < HALVES; h++)
        into_waves((double *)source + h * W, z + h * m, m, radices, data[ROOTS]);
    if (kind != BACKWARD) first_wave(data[FIRST], z, kind == FORWARD ? t : z, m);
    for (count k = 0; k < m; k += W) {
        fetch(space, 2 * PHASES * W);
        if (k + W <= m) across(kind, own, data, k, W, z, t, source, out);
        else across(kind, own, data, k, m - k, z, t, source, out);
    }
    if (kind == BACKWARD) first_wave(data[FIRST], t, z, m);
    for (int h = 0; kind != FORWARD && h < HALVES; h++, z += m, t += m) {
        for (count k = 1; k < m; k++) {
            const double *a = data[TWIDDLES] + 4 * PHASES * k + h * W;
            const double *b = data[TWIDDLES] + 4 * PHASES * (m - k) + 2 * PHASES + h * W;
            z[place[k]] = mixed(1, wave_at(a), t[k], wave_at(b), t[m - k]);
        }
        out_of_waves(out + h * W, z, m, radices, data[ROOTS]);
    }
}

static TUNED void some_lines(const Job *job, double *const *data, count first, count end, double *space)
{
    const Transform own = *(const Transform *)job->own;
    for (count line = first; line < end; line++) {
        if (own.kind == FORWARD) one_line(FORWARD, own, data, line, space);
        else if (own.kind == BACKWARD) one_line(BACKWARD, own, data, line, space);
        else one_line(DERIVATIVE, own, data, line, space);
    }
}

PyObject *line_fourier(PyObject *module, PyObject *arguments)
{
    PyObject *roots, *plan, *twiddles, *first, *source, *out;
    Job *job = new_job(some_lines);
    Transform *own = (Transform *)job->own;
    if (!PyArg_ParseTuple(arguments, "idOOOOOOnn", &own->kind, &own->slope, &roots, &plan, &twiddles,
                          &first, &source, &out, &job->items, &own->m))
        return NULL;
    job->unit = 2 * PHASES * own->m, job->per_unit = job->fetches = 1;
    job->values = job->items * job->unit, job->space = 2 * job->unit;
    take(job, roots, 2 * own->m, READ), take(job, plan, PyObject_Length(plan), READ);
    take(job, twiddles, 2 * job->unit, READ), take(job, first, 4 * PHASES * PHASES, READ);
    take(job, source, job->values, READ), take(job, out, job->values, WRITTEN);
    return submit(job);
}
