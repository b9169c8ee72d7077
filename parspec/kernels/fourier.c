/* Real FFTs of a strip of lines at a time; see grid/fourier.py.
 *
 * The lines fill the lanes of two vectors, as real and as imaginary parts, so a strided axis costs
 * no more than a contiguous one, and a derivative goes there and back within the cache. Library
 * FFTs, which take one line after another, are two to six times slower at this.
 */
#include "butterflies.h"

enum { ROOTS /* of unity */, PLAN /* the place of each wave, and then the radices */, SOURCE, OUT };

typedef struct {
    int kind;
    double slope; /* the first wavenumber */
    count before, n, after;
} Transform;

INLINE wave wave_of(Nodes nodes, count k) { return (wave){node(nodes, k)[0], node(nodes, k)[1]}; }
INLINE void put(Nodes nodes, count k, wave a) { node(nodes, k)[0] = a.re, node(nodes, k)[1] = a.im; }

/* Between the waves z of a + i b, and the packed modes of a and of b. */
INLINE void repack(int kind, wave *z, Nodes modes, const int64_t *place, count n, double slope)
{
    const count half = n % 2 ? 0 : n / 2;
    wave *highest = z + place[half];
    if (kind == FORWARD) put(modes, 0, z[0]), put(modes, n - 1, *highest);
    if (kind == BACKWARD)
        *highest = scaled(wave_of(modes, n - 1), 1.0 / n), z[0] = scaled(wave_of(modes, 0), 1.0 / n);
    if (kind >= DERIVATIVE)
        z[0] = (wave){0}, *highest = scaled(*highest, (kind == DERIVATIVE ? fabs(slope) * half : 1.0) / n);
    const double unit = (kind == DERIVATIVE ? slope : 1.0) / n;
    for (count k = 1; 2 * k < n; k++) {
        wave *a = z + place[k], *b = z + place[n - k];
        if (kind == FORWARD) {
            put(modes, 2 * k - 1, scaled(plus(*a, *b), 0.5));
            put(modes, 2 * k, scaled(turned(minus(*a, *b)), 0.5));
        } else if (kind == BACKWARD) {
            const wave real = wave_of(modes, 2 * k - 1), other = turned(wave_of(modes, 2 * k));
            *a = scaled(minus(real, other), unit), *b = scaled(plus(real, other), unit);
        } else if (kind == HIGH_MODES) {
            const double root = 4 * k > n ? 4.0 * k / n - 1 : 0;
            *a = scaled(*a, root * root * unit), *b = scaled(*b, root * root * unit);
        } else *a = scaled(turned(*a), -unit * k), *b = scaled(turned(*b), unit * k);
    }
}

static TUNED void some_strips(const Job *job, double *const *data, count first, count end, double *space)
{
    const Transform own = *(const Transform *)job->own;
    const count n = own.n, kind = own.kind;
    const int64_t *plan = (const int64_t *)data[PLAN];
    wave *z = (wave *)space;
    vec *strip = (vec *)(z + n + 1);
    for (count index = first; index < end; index++) {
        const Strip at = strip_at(index, own.before, n, own.after);
        const Nodes in = nodes_of(data[SOURCE], at, strip), out = nodes_of(data[OUT], at, strip);
        if (needs_copy(at)) move(0, data[SOURCE], at, strip, n);
        if (kind != BACKWARD)
            transform_from((Waves){in.first, in.apart, W}, z, n, n, plan + n, 0, data[ROOTS], n);
        fetch(space, LINES * n);
        repack(kind, z, kind == BACKWARD ? in : out, plan, n, own.slope);
        if (kind != FORWARD)
            transform_from((Waves){out.first, out.apart, W}, z, n, n, plan + n, 1, data[ROOTS], n);
        if (needs_copy(at)) move(1, data[OUT], at, strip, n);
    }
}

PyObject *fourier(PyObject *module, PyObject *arguments)
{
    PyObject *roots, *plan, *source, *out;
    Job *job = new_job(some_strips);
    Transform *own = (Transform *)job->own;
    if (!PyArg_ParseTuple(arguments, "idOOOO(nnn)", &own->kind, &own->slope, &roots, &plan, &source,
                          &out, &own->before, &own->n, &own->after))
        return NULL;
    over_strips(job, own->before, own->n, own->after, LINES, 1);
    job->space = LINES * (2 * own->n + 1), job->fetches = 1;
    take(job, roots, 2 * own->n, READ), take(job, plan, PyObject_Length(plan), READ);
    take(job, source, job->values, READ), take(job, out, job->values, WRITTEN);
    return submit(job);
}
