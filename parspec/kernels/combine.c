/* A sum of products of fields, and its statistics, in one pass; see grid/pointwise.py. */
#include "lanes.h"

enum { AXES = 4, MOST = 64 /* arrays, or terms */, WIDTH = 4 /* vectors at a time */ };
typedef int64_t mask __attribute__((vector_size(32)));

typedef struct {
    int arrays, terms, absolute;
    Py_buffer views[MOST];
    count shape[AXES], strides[MOST][AXES]; /* in values, and 0 where an array is broadcast */
    double numbers[MOST];                   /* of each term */
    int first[MOST + 1];                    /* each term's arrays start here */
    int out, weights;                       /* their places among the arrays, or −1 */
    four low, high, sum, squares;
    mask undefined;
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
    if (weights != Py_None && (job->weights = taken(job, weights, 0)) < 0) return 0;
    if (out == Py_None) return 1;
    const count *n = job->shape;
    return (job->out = taken(job, out, PyBUF_WRITABLE)) >= 0
           && job->views[job->out].len == n[0] * n[1] * n[2] * n[3] * (count)sizeof(double);
}

INLINE four chosen(mask which, four a, four b) { return (four)(which & (mask)a | ~which & (mask)b); }

INLINE four operand(const Job *job, double *const *rows, int k, count at, count left)
{
    return job->strides[k][AXES - 1] ? load(rows[k] + at, left) : *rows[k] - (four){0};
}

/* `width` vectors from place `at` of a row, which has `left` more values. */
INLINE void some(const int width, Job *restrict job, double *const *rows, count at, count left)
{
    four sum[WIDTH] = {0}, product[WIDTH];
    for (int t = 0; t < job->terms; t++) {
        for (int v = 0; v < width; v++) product[v] = job->numbers[t] - (four){0};
        for (int k = job->first[t]; k < job->first[t + 1]; k++)
            for (int v = 0; v < width; v++) product[v] *= operand(job, rows, k, at + 4 * v, left);
        for (int v = 0; v < width; v++)
            sum[v] += job->absolute ? (four)((mask)product[v] & INT64_MAX) : product[v];
    }
    for (int v = 0; v < width && job->out >= 0; v++) store(rows[job->out] + at + 4 * v, sum[v], left);
    if (job->weights < 0) return;
    const mask inside = (mask){0, 1, 2, 3} < left;
    sum[0] = chosen(inside, sum[0], sum[0][0] - (four){0});
    four low = sum[0], high = sum[0], first = {0}, second = {0};
    mask undefined = {0};
    for (int v = 0; v < width; v++) {
        const four weight = operand(job, rows, job->weights, at + 4 * v, left);
        const four weighted = chosen(inside, sum[v] * weight, (four){0});
        low = _mm256_min_pd(low, sum[v]), high = _mm256_max_pd(high, sum[v]);
        first += weighted, second += weighted * sum[v], undefined |= sum[v] != sum[v];
    }
    job->low = _mm256_min_pd(job->low, low), job->high = _mm256_max_pd(job->high, high);
    job->undefined |= undefined;
    job->sum += first, job->squares += second;
}

static TUNED void all_rows(Job *job)
{
    count *n = job->shape;
    for (int a = AXES - 1; a--;) { /* rows that follow one another in every array are one row */
        int follows = n[AXES - 1] > 1;
        for (int k = 0; k < job->arrays; k++)
            follows &= job->strides[k][a] == job->strides[k][AXES - 1] * n[AXES - 1];
        if (follows) n[AXES - 1] *= n[a], n[a] = 1;
    }
    double *rows[MOST];
    for (count i = 0; i < n[0]; i++)
        for (count j = 0; j < n[1]; j++)
            for (count l = 0; l < n[2]; l++) {
                for (int k = 0; k < job->arrays; k++) {
                    const count *s = job->strides[k];
                    rows[k] = (double *)job->views[k].buf + i * s[0] + j * s[1] + l * s[2];
                }
                count at = 0;
                for (; at + 4 * WIDTH <= n[3]; at += 4 * WIDTH) some(WIDTH, job, rows, at, 4);
                for (; at < n[3]; at += 4) some(1, job, rows, at, n[3] - at);
            }
}

/* Returns the least, the largest, Σ w f and Σ w f²; or None if it cannot take these arrays. */
TUNED PyObject *combine(PyObject *module, PyObject *arguments)
{
    PyObject *out, *terms, *weights;
    Job job;
    if (!PyArg_ParseTuple(arguments, "OOOp", &out, &terms, &weights, &job.absolute)) return NULL;
    job.arrays = 0, job.out = job.weights = -1;
    for (int a = 0; a < AXES; a++) job.shape[a] = 1;
    job.sum = job.squares = (four){0}, job.undefined = (mask){0};
    job.low = job.sum + INFINITY, job.high = -job.low;
    const int is_parsed = parsed(&job, out, terms, weights);
    if (is_parsed) all_rows(&job);
    while (job.arrays--) PyBuffer_Release(job.views + job.arrays);
    PyErr_Clear();
    if (!is_parsed) return Py_NewRef(Py_None);
    double low = INFINITY, high = -INFINITY, sum = 0, squares = 0;
    for (int k = 0; k < 4; k++) {
        low = job.low[k] < low ? job.low[k] : low, high = job.high[k] > high ? job.high[k] : high;
        sum += job.sum[k], squares += job.squares[k];
        if (job.undefined[k]) low = high = NAN;
    }
    return Py_BuildValue("dddd", low, high, sum, squares);
}
