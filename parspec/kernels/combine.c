/* A sum of products of fields, and its statistics, in one pass; see grid/pointwise.py. */
#include "lanes.h"

enum { AXES = 4, MOST = MOST_ARRAYS /* terms */, WIDTH = W /* vectors at a time */ };
/* Statistics are summed in pieces that depend on the shape alone, and not on the threads. */
enum { PIECE = 4096, LOW = 0, HIGH, SUM, SQUARES, MAGNITUDES, FIGURES };

typedef struct { vec low, high, sum, squares, magnitudes, undefined; } Statistics;

typedef struct {
    int terms, absolute;
    int out, weights, figures;              /* their places among the arrays, or −1 */
    count shape[AXES], strides[MOST][AXES]; /* in values, and 0 where an array is broadcast */
    double numbers[MOST];                   /* of each term */
    int first[MOST + 1];                    /* each term's arrays start here */
    double *found;                          /* the figures of each piece */
} Sum;
_Static_assert(sizeof(Sum) <= sizeof(((Job *)0)->own), "a job has no room for a sum");

/* Adds an array to the job. Returns its place, or −1 if the kernel cannot take it. */
static int taken(Job *job, PyObject *array, int flags)
{
    Sum *sum = (Sum *)job->own;
    Py_buffer *view = job->views + job->arrays;
    if (job->arrays == MOST - 1 || PyObject_GetBuffer(array, view, PyBUF_RECORDS_RO | flags)) return -1;
    job->data[job->arrays] = view->buf;
    count *strides = sum->strides[job->arrays++];
    if (view->ndim > AXES || strcmp(view->format, "d")) return -1;
    for (int a = AXES, own = view->ndim; a--;) {
        const count length = own-- > 0 ? view->shape[own] : 1;
        if (length != 1 && sum->shape[a] != 1 && sum->shape[a] != length) return -1;
        strides[a] = length == 1 ? 0 : view->strides[own] / (count)sizeof(double);
        if (length != 1) sum->shape[a] = length;
    }
    return strides[AXES - 1] == 0 || strides[AXES - 1] == 1 ? job->arrays - 1 : -1;
}

static int parsed(Job *job, PyObject *out, PyObject *terms, PyObject *weights)
{
    Sum *sum = (Sum *)job->own;
    sum->out = sum->weights = sum->figures = -1;
    for (int a = 0; a < AXES; a++) sum->shape[a] = 1;
    if ((sum->terms = PyList_Size(terms)) < 0 || sum->terms > MOST) return 0;
    for (int t = 0; t < sum->terms; t++) {
        PyObject *term = PyList_GetItem(terms, t);
        if (!PyTuple_Check(term)) return 0;
        sum->numbers[t] = 1, sum->first[t] = job->arrays;
        for (count k = 0; k < PyTuple_Size(term); k++) {
            PyObject *factor = PyTuple_GetItem(term, k);
            if (PyFloat_Check(factor)) sum->numbers[t] *= PyFloat_AsDouble(factor);
            else if (taken(job, factor, 0) < 0) return 0;
        }
    }
    sum->first[sum->terms] = job->arrays;
    int whole = 0; /* the output and the weights may not be broadcast */
    if (out != Py_None) whole = sum->out = taken(job, out, PyBUF_WRITABLE);
    else if (weights != Py_None) whole = sum->weights = taken(job, weights, 0);
    job->values = sum->shape[0] * sum->shape[1] * sum->shape[2] * sum->shape[3];
    if (out == Py_None && weights == Py_None) return 1;
    return whole >= 0 && job->views[whole].len == job->values * (count)sizeof(double);
}

/* Along one row, a term is a number times the values of some arrays. */
typedef struct {
    double number;
    const double **first, **end;
} Term;

/* `width` vectors from place `at` of a row, which has `left` more values. */
INLINE void evaluate(const int width, const Term *term, const Term *end, int absolute, count at,
                     count left, vec *sum)
{
    UNROLLED for (int v = 0; v < width; v++) sum[v] = all(0);
    for (; term < end; term++) {
        const double **factor = term->first, **last = term->end - (factor < term->end && !absolute);
        vec product[WIDTH];
        UNROLLED for (int v = 0; v < width; v++) product[v] = all(term->number);
        for (; factor < last; factor++)
            UNROLLED for (int v = 0; v < width; v++) product[v] *= load(*factor + at + W * v, left);
        if (last < term->end)
            UNROLLED for (int v = 0; v < width; v++) sum[v] += product[v] * load(*last + at + W * v, left);
        else UNROLLED for (int v = 0; v < width; v++) sum[v] += absolute ? magnitude(product[v]) : product[v];
    }
}

INLINE void count_in(const int width, Statistics *total, vec *sum, const double *weights, count left)
{
    const mask inside = LANES < all(left);
    if (left < W) sum[0] = (vec)((inside & (mask)sum[0]) | (~inside & (mask)all(sum[0][0])));
    vec low = sum[0], high = sum[0], first = {0}, second = {0}, sizes = {0}, undefined = {0};
    UNROLLED for (int v = 0; v < width; v++) {
        low = least(low, sum[v]), high = most(high, sum[v]), undefined += magnitude(sum[v]);
        if (!weights) continue;
        vec weighted = sum[v] * load(weights + W * v, left);
        if (left < W) weighted = (vec)(inside & (mask)weighted);
        first += weighted, second += weighted * sum[v], sizes += magnitude(weighted);
    }
    total->low = least(total->low, low), total->high = most(total->high, high);
    total->sum += first, total->squares += second, total->magnitudes += sizes;
    total->undefined += undefined;
}

/* The terms along one row of a plane. From one row to the next, each pointer moves by its step. */
typedef struct {
    Term terms[MOST], *end;
    const double *factors[MOST]; /* those that vary along the row come first, and the rest last */
    count steps[MOST];
    int vectors, scalars, term_of[MOST];
} Row;

INLINE const double *start_of(const Sum *sum, double *const *data, int k, const count *index)
{
    const count *s = sum->strides[k];
    return data[k] + index[0] * s[0] + index[1] * s[1] + index[2] * s[2];
}

INLINE void start_plane(Row *row, const Sum *sum, double *const *data, const count *index)
{
    row->vectors = 0, row->scalars = MOST, row->end = row->terms + sum->terms;
    for (int t = 0; t < sum->terms; t++) {
        row->terms[t].first = row->factors + row->vectors;
        for (int k = sum->first[t]; k < sum->first[t + 1]; k++) {
            const int at = sum->strides[k][AXES - 1] ? row->vectors++ : --row->scalars;
            row->factors[at] = start_of(sum, data, k, index);
            row->steps[at] = sum->strides[k][AXES - 2], row->term_of[at] = t;
        }
        row->terms[t].end = row->factors + row->vectors;
    }
}

/* `whole` is the row of the output or of the weights. */
INLINE void one_row(const int counts, const int absolute, const Row *row, double *whole, count at,
                    count n, Statistics *found, double *space)
{
    const Term *terms = row->terms, *end = row->end;
    Statistics total = counts ? *found : (Statistics){0};
    vec values[WIDTH];
    for (; at + W * WIDTH <= n; at += W * WIDTH) {
        if (at / (W * WIDTH) % 2) fetch(space, 2 * W * WIDTH);
        evaluate(WIDTH, terms, end, absolute, at, W, values);
        if (counts) count_in(WIDTH, &total, values, whole ? whole + at : 0, W);
        else UNROLLED for (int v = 0; v < WIDTH; v++) store(whole + at + W * v, values[v], W);
    }
    for (; at < n; at += W) {
        evaluate(1, terms, end, absolute, at, n - at, values);
        if (counts) count_in(1, &total, values, whole ? whole + at : 0, n - at);
        else store(whole + at, values[0], n - at);
    }
    if (counts) *found = total;
}

/* The values from `at` to `end`, in the order of the whole array. */
static TUNED void some_values(const Job *job, double *const *data, count at, count end, Statistics *found,
                              double *space)
{
    const Sum *sum = (const Sum *)job->own;
    const count *n = sum->shape, rows = at / n[3];
    const int last = found ? sum->weights : sum->out;
    count column = at % n[3], index[] = {rows / n[2] / n[1], rows / n[2] % n[1], rows % n[2]};
    Row row;
    start_plane(&row, sum, data, index);
    for (count left = (end < job->values ? end : job->values) - at; left > 0; column = 0) {
        const count stop = n[3] - column < left ? n[3] : column + left;
        double *whole = last < 0 ? NULL : (double *)start_of(sum, data, last, index);
        for (int t = 0; t < sum->terms; t++) row.terms[t].number = sum->numbers[t];
        for (int k = row.scalars; k < MOST; row.factors[k] += row.steps[k], k++)
            row.terms[row.term_of[k]].number *= *row.factors[k];
        if (!found) one_row(0, 0, &row, whole, column, stop, found, space);
        else if (sum->absolute) one_row(1, 1, &row, whole, column, stop, found, space);
        else one_row(1, 0, &row, whole, column, stop, found, space);
        if (!(left -= stop - column)) break;
        for (int k = 0; k < row.vectors; k++) row.factors[k] += row.steps[k];
        if (++index[2] < n[2]) continue;
        if (index[2] = 0, ++index[1] == n[1]) index[1] = 0, index[0]++;
        start_plane(&row, sum, data, index);
    }
}

static void include(double *figures, const double *own)
{
    figures[LOW] = own[LOW] < figures[LOW] || isnan(own[LOW]) ? own[LOW] : figures[LOW];
    figures[HIGH] = own[HIGH] > figures[HIGH] || isnan(own[HIGH]) ? own[HIGH] : figures[HIGH];
    for (int k = SUM; k < FIGURES; k++) figures[k] += own[k];
}

static TUNED void some_pieces(const Job *job, double *const *data, count first, count end, double *space)
{
    const Sum *sum = (const Sum *)job->own;
    if (sum->out >= 0) return some_values(job, data, first * job->unit, end * job->unit, NULL, space);
    for (count piece = first; piece < end; piece++) {
        Statistics found = {all(INFINITY), all(-INFINITY)};
        some_values(job, data, piece * job->unit, (piece + 1) * job->unit, &found, space);
        double *figures = sum->found + FIGURES * piece, low = INFINITY, high = -INFINITY;
        for (int k = 0; k < W; k++) {
            low = found.low[k] < low ? found.low[k] : low;
            high = found.high[k] > high ? found.high[k] : high;
        }
        if (isnan(sum_of(found.undefined))) low = high = NAN;
        figures[LOW] = low, figures[HIGH] = high, figures[SUM] = sum_of(found.sum);
        figures[SQUARES] = sum_of(found.squares), figures[MAGNITUDES] = sum_of(found.magnitudes);
    }
}

static void add_up(Job *job)
{
    const Sum *sum = (const Sum *)job->own;
    double *figures = job->data[sum->figures];
    memcpy(figures, (double[FIGURES]){INFINITY, -INFINITY}, sizeof(double[FIGURES]));
    for (count piece = 0; piece < job->items; piece++) include(figures, sum->found + FIGURES * piece);
    PyMem_Free(sum->found);
}

/* A piece is some whole rows, so that it suits the bands of other jobs. */
static void lay_out(Job *job)
{
    Sum *sum = (Sum *)job->own;
    count *n = sum->shape, piece = n[AXES - 1] && n[AXES - 1] <= 8 * PIECE ? n[AXES - 1] : PIECE;
    while (sum->out < 0 && 2 * piece <= PIECE) piece *= 2;
    job->unit = piece, job->per_unit = job->fetches = 1, job->items = (job->values + piece - 1) / piece;
    for (int a = AXES - 1; a--;) { /* rows that follow one another in every array are one row */
        int follows = n[AXES - 1] > 1;
        for (int k = 0; k < job->arrays; k++)
            follows &= sum->strides[k][a] == sum->strides[k][AXES - 1] * n[AXES - 1];
        if (follows) n[AXES - 1] *= n[a], n[a] = 1;
    }
}

/* Writes to `out`. Without one, `figures` gets the least, the largest, Σ w f, Σ w f² and Σ w |f|.
 * Returns whether it can take these arrays. If not, no job is left waiting. */
PyObject *combine(PyObject *module, PyObject *arguments)
{
    PyObject *out, *terms, *weights = Py_None, *figures = Py_None;
    Job *job = new_job(some_pieces);
    Sum *sum = (Sum *)job->own;
    if (!PyArg_ParseTuple(arguments, "OO|OpO", &out, &terms, &weights, &sum->absolute, &figures)) return NULL;
    if (!parsed(job, out, terms, weights) || PyErr_Occurred()) {
        drop(job), PyErr_Clear(), catch_up();
        return PyErr_Occurred() ? NULL : Py_NewRef(Py_False);
    }
    lay_out(job);
    if (out != Py_None) job->written = (uint64_t)1 << sum->out;
    else {
        sum->figures = job->arrays, job->finish = add_up;
        take(job, figures, FIGURES, CHANGED);
        if (!PyErr_Occurred() && !(sum->found = PyMem_Malloc(job->items * sizeof(double[FIGURES]))))
            PyErr_NoMemory();
    }
    PyObject *done = submit(job);
    Py_XDECREF(done);
    return done ? Py_NewRef(Py_True) : NULL;
}
