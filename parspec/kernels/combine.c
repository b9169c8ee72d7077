/* A sum of products of fields, and its statistics, in one pass; see grid/pointwise.py. */
#include "lanes.h"

enum { AXES = 4, MOST = 64 /* arrays, or terms */, WIDTH = 4 /* vectors at a time */ };
/* Statistics are summed in pieces that depend on the shape alone, and not on the threads. */
enum { MOST_PIECES = 256, LEAST_PIECE = 8192 };
typedef int64_t mask __attribute__((vector_size(32)));

typedef struct {
    four low, high, sum, squares, magnitudes;
    mask undefined;
} Statistics;

typedef struct {
    int arrays, terms, absolute;
    Py_buffer views[MOST];
    count shape[AXES], strides[MOST][AXES]; /* in values, and 0 where an array is broadcast */
    double numbers[MOST];                   /* of each term */
    int first[MOST + 1];                    /* each term's arrays start here */
    int out, weights;                       /* their places among the arrays, or −1 */
    count piece;                            /* values in each */
    Statistics *found;                      /* for each piece */
} Job;

/* Adds an array to the job. Returns its place, or −1 if the kernel cannot take it. */
static int taken(Job *job, PyObject *array, int flags)
{
    Py_buffer *view = job->views + job->arrays;
    if (job->arrays == MOST || PyObject_GetBuffer(array, view, PyBUF_RECORDS_RO | flags)) return -1;
    count *strides = job->strides[job->arrays++];
    if (view->ndim > AXES || strcmp(view->format, "d")) return -1;
    for (int a = AXES, own = view->ndim; a--;) {
        const count length = own-- > 0 ? view->shape[own] : 1;
        if (length != 1 && job->shape[a] != 1 && job->shape[a] != length) return -1;
        strides[a] = length == 1 ? 0 : view->strides[own] / (count)sizeof(double);
        if (length != 1) job->shape[a] = length;
    }
    return strides[AXES - 1] == 0 || strides[AXES - 1] == 1 ? job->arrays - 1 : -1;
}

static int parsed(Job *job, PyObject *out, PyObject *terms, PyObject *weights)
{
    if ((job->terms = PyList_Size(terms)) < 0 || job->terms > MOST) return 0;
    for (int t = 0; t < job->terms; t++) {
        PyObject *term = PyList_GetItem(terms, t);
        if (!PyTuple_Check(term)) return 0;
        job->numbers[t] = 1, job->first[t] = job->arrays;
        for (count k = 0; k < PyTuple_Size(term); k++) {
            PyObject *factor = PyTuple_GetItem(term, k);
            if (PyFloat_Check(factor)) job->numbers[t] *= PyFloat_AsDouble(factor);
            else if (taken(job, factor, 0) < 0) return 0;
        }
    }
    job->first[job->terms] = job->arrays;
    if (out == Py_None && weights == Py_None) return 1;
    int *whole = out == Py_None ? &job->weights : &job->out; /* it may not be broadcast */
    const count *n = job->shape;
    *whole = out == Py_None ? taken(job, weights, 0) : taken(job, out, PyBUF_WRITABLE);
    return *whole >= 0 && job->views[*whole].len == n[0] * n[1] * n[2] * n[3] * (count)sizeof(double);
}

/* Along one row, a term is a number times the values of some arrays. */
typedef struct {
    double number;
    const double **first, **end;
} Term;

INLINE four chosen(mask which, four a, four b) { return (four)((which & (mask)a) | (~which & (mask)b)); }

/* `width` vectors from place `at` of a row, which has `left` more values. */
INLINE void evaluate(const int width, const Term *term, const Term *end, int absolute, count at,
                     count left, four *sum)
{
    for (int v = 0; v < width; v++) sum[v] = (four){0};
    for (; term < end; term++) {
        const double **factor = term->first;
        four product[WIDTH];
        if (factor + 1 == term->end && !absolute) {
            for (int v = 0; v < width; v++) sum[v] += term->number * load(*factor + at + 4 * v, left);
            continue;
        }
        for (int v = 0; v < width; v++) product[v] = term->number - (four){0};
        for (; factor < term->end; factor++)
            for (int v = 0; v < width; v++) product[v] *= load(*factor + at + 4 * v, left);
        for (int v = 0; v < width; v++)
            sum[v] += absolute ? (four)((mask)product[v] & INT64_MAX) : product[v];
    }
}

INLINE void count_in(const int width, Statistics *all, four *sum, const double *weights, count left)
{
    const mask inside = (mask){0, 1, 2, 3} < left;
    if (left < 4) sum[0] = chosen(inside, sum[0], sum[0][0] - (four){0});
    four low = sum[0], high = sum[0], first = {0}, second = {0}, sizes = {0};
    for (int v = 0; v < width; v++) {
        low = _mm256_min_pd(low, sum[v]), high = _mm256_max_pd(high, sum[v]);
        all->undefined |= sum[v] != sum[v];
        if (!weights) continue;
        const four weighted = chosen(inside, sum[v] * load(weights + 4 * v, left), (four){0});
        first += weighted, second += weighted * sum[v];
        sizes += (four)((mask)weighted & INT64_MAX);
    }
    all->low = _mm256_min_pd(all->low, low), all->high = _mm256_max_pd(all->high, high);
    all->sum += first, all->squares += second, all->magnitudes += sizes;
}

INLINE void one_row(const int counts, const int absolute, const Job *job, double **rows, count n,
                    Statistics *found)
{
    Term terms[MOST], *end = terms + job->terms;
    const double *factors[MOST], **next = factors, *weights = job->weights < 0 ? 0 : rows[job->weights];
    for (int t = 0; t < job->terms; t++) {
        terms[t] = (Term){job->numbers[t], next};
        for (int k = job->first[t]; k < job->first[t + 1]; k++)
            if (job->strides[k][AXES - 1]) *next++ = rows[k];
            else terms[t].number *= *rows[k];
        terms[t].end = next;
    }
    Statistics all = *found;
    four sum[WIDTH];
    count at = 0;
    for (; at + 4 * WIDTH <= n; at += 4 * WIDTH) {
        evaluate(WIDTH, terms, end, absolute, at, 4, sum);
        if (counts) count_in(WIDTH, &all, sum, weights ? weights + at : 0, 4);
        else for (int v = 0; v < WIDTH; v++) store(rows[job->out] + at + 4 * v, sum[v], 4);
    }
    for (; at < n; at += 4) {
        evaluate(1, terms, end, absolute, at, n - at, sum);
        if (counts) count_in(1, &all, sum, weights ? weights + at : 0, n - at);
        else store(rows[job->out] + at, sum[0], n - at);
    }
    if (counts) *found = all;
}

static TUNED void some_pieces(const void *given, count first, count end, double *space)
{
    const Job *job = given;
    const count *n = job->shape, size = n[0] * n[1] * n[2] * n[3];
    double *rows[MOST];
    for (count piece = first; piece < end; piece++) {
        Statistics *found = job->found + piece;
        *found = (Statistics){(four){0} + INFINITY, (four){0} - INFINITY};
        count at = piece * job->piece, left = size - at < job->piece ? size - at : job->piece;
        count column = at % n[3], l = at / n[3] % n[2], plane = at / n[3] / n[2];
        count i = plane / n[1], j = plane % n[1];
        for (count some; left > 0; left -= some, column = 0) {
            some = n[3] - column < left ? n[3] - column : left;
            for (int k = 0; k < job->arrays; k++) {
                const count *s = job->strides[k];
                rows[k] = (double *)job->views[k].buf + i * s[0] + j * s[1] + l * s[2] + column * s[3];
            }
            if (job->out >= 0) one_row(0, 0, job, rows, some, found);
            else if (job->absolute) one_row(1, 1, job, rows, some, found);
            else one_row(1, 0, job, rows, some, found);
            if (++l == n[2] && (l = 0, ++j == n[1])) j = 0, i++;
        }
    }
}

/* Returns the number of pieces. */
static count all_pieces(Job *job)
{
    count *n = job->shape;
    const count size = n[0] * n[1] * n[2] * n[3];
    for (int a = AXES - 1; a--;) { /* rows that follow one another in every array are one row */
        int follows = n[AXES - 1] > 1;
        for (int k = 0; k < job->arrays; k++)
            follows &= job->strides[k][a] == job->strides[k][AXES - 1] * n[AXES - 1];
        if (follows) n[AXES - 1] *= n[a], n[a] = 1;
    }
    job->piece = (size / (MOST_PIECES * LEAST_PIECE) + 1) * LEAST_PIECE;
    const count pieces = (size + job->piece - 1) / job->piece;
    if (pieces) in_parallel(some_pieces, job, pieces, size, 0);
    return pieces;
}

/* Writes to `out`, or without one finds the least, the largest, Σ w f, Σ w f² and Σ w |f|. Returns
 * those or True, and None if it cannot take these arrays. */
TUNED PyObject *combine(PyObject *module, PyObject *arguments)
{
    PyObject *out, *terms, *weights;
    Job job;
    if (!PyArg_ParseTuple(arguments, "OOOp", &out, &terms, &weights, &job.absolute)) return NULL;
    job.arrays = 0, job.out = job.weights = -1;
    for (int a = 0; a < AXES; a++) job.shape[a] = 1;
    Statistics found[MOST_PIECES];
    job.found = found;
    const count pieces = parsed(&job, out, terms, weights) ? all_pieces(&job) : -1;
    while (job.arrays--) PyBuffer_Release(job.views + job.arrays);
    if (pieces < 0 || PyErr_Occurred()) return PyErr_Clear(), Py_NewRef(Py_None);
    if (job.out >= 0) return Py_NewRef(Py_True);
    double low = INFINITY, high = -INFINITY, sum = 0, squares = 0, magnitudes = 0;
    for (const Statistics *own = found; own < found + pieces; own++)
        for (int k = 0; k < 4; k++) {
            low = own->low[k] < low ? own->low[k] : low;
            high = own->high[k] > high ? own->high[k] : high;
            sum += own->sum[k], squares += own->squares[k], magnitudes += own->magnitudes[k];
            if (own->undefined[k]) low = high = NAN;
        }
    return Py_BuildValue("ddddd", low, high, sum, squares, magnitudes);
}
