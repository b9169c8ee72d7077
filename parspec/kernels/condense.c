/* Static condensation, with one pass over memory before the sweep and one after it. The formulas
 * and the layout of the arrays are in linear/elimination.py.
 */
#include "elements.h"

enum { ENTRIES = 5, SPAN = 512 /* lines that are swept together */ };
enum {
    MATRICES, /* [element][row, padded to 4][column] */
    MODES,    /* [element][mode][ν, H₀, H₁] */
    SIGMA,    /* [element][line] */
    SOURCE,
    OUT,
    ENDS, /* [element][entry][line] from `reduce`, and [edge][line] into `expand` */
};

INLINE void one_strip(const int back, const Shape shape, double *const *data, const Item item, vec *strip)
{
    const count n = shape.block, lines = shape.before * shape.after, e = item.element;
    const double *modes = data[MODES] + 3 * (n - 2) * e - 6;
    const count line = item.before * shape.after + item.after;
    const Strip at = strip_of(shape, item);
    vec *parts = strip + 2 * n;
    const Nodes in = nodes_of(data[SOURCE], at, strip), out = nodes_of(data[OUT], at, parts);
    const double *matrix = data[MATRICES] + e * padded_size(n);
    if (needs_copy(at)) move(0, data[SOURCE], at, strip, n);
    if (back) {
        vec sigma[2], low[2], high[2];
        for (int v = 0; v < 2; v++) {
            const count own = e * lines + line + W * v, left = at.left - W * v;
            sigma[v] = load(data[SIGMA] + own, left);
            low[v] = strip[v] = load(data[ENDS] + own, left);
            high[v] = strip[2 + v] = load(data[ENDS] + own + lines, left);
        }
        for (count i = 2; i < n; i++) {
            const double *mode = modes + 3 * i;
            look_ahead(in, i);
            for (int v = 0; v < 2; v++)
                strip[2 * i + v] = node(in, i)[v]
                    - sigma[v] * (mode[1] * low[v] + mode[2] * high[v]) / (mode[0] + sigma[v]);
        }
        product_between(n, matrix, in_strip(strip), NULL, out);
    } else product_between(n, matrix, in, strip, in_strip(parts));
    for (int v = 0; !back && v < 2; v++) {
        const count left = at.left - W * v;
        const vec sigma = load(data[SIGMA] + e * lines + line + W * v, left);
        vec sums[ENTRIES] = {0};
        node(out, 0)[v] = parts[v], node(out, 1)[v] = parts[2 + v];
        for (count i = 2; i < n; i++) {
            const double *mode = modes + 3 * i;
            const vec d = 1 / (mode[0] + sigma), z = node(out, i)[v] = parts[2 * i + v] * d;
            if (!v) look_ahead(out, i);
            const vec first = d * mode[1], second = d * mode[2];
            sums[0] -= first * mode[2];
            sums[1] += first * (mode[1] + mode[2]), sums[2] += second * (mode[1] + mode[2]);
            sums[3] += z * mode[1], sums[4] += z * mode[2];
        }
        sums[3] = parts[v] - sigma * sums[3], sums[4] = parts[2 + v] - sigma * sums[4];
        UNROLLED for (int k = 0; k < 3; k++) {
            const double *own = data[MODES] + 3 * ((n - 2) * shape.elements + 2 * e) + k;
            sums[k] = own[0] + sigma * (own[3] - sigma * sums[k]);
        }
        UNROLLED for (int k = 0; k < ENTRIES; k++)
            store(data[ENDS] + (e * ENTRIES + k) * lines + line + W * v, sums[k], left);
    }
    if (needs_copy(at)) move(1, data[OUT], at, parts, n);
}

INLINE void some_strips(const int back, const Job *job, double *const *data, count first, count end, double *space)
{
    const Shape shape = *(const Shape *)job->own;
    for (Item item = item_at(shape, first); first < end; first++, item = next_item(shape, item)) {
        one_strip(back, shape, data, item, (vec *)space);
        fetch(space, LINES * shape.block);
    }
}

static TUNED void reducing(const Job *job, double *const *data, count first, count end, double *space)
{
    some_strips(0, job, data, first, end, space);
}

static TUNED void expanding(const Job *job, double *const *data, count first, count end, double *space)
{
    some_strips(1, job, data, first, end, space);
}

static PyObject *half(int back, PyObject *arguments)
{
    PyObject *matrices, *modes, *sigma, *source, *out, *ends;
    Job *job = new_job(back ? expanding : reducing);
    Shape *shape = (Shape *)job->own;
    if (!PyArg_ParseTuple(arguments, "OOOOOO(nnnn)", &matrices, &modes, &sigma, &source, &out, &ends,
                          &shape->before, &shape->elements, &shape->block, &shape->after))
        return NULL;
    const count n = shape->block, m = shape->elements, lines = shape->before * shape->after;
    over_elements(job, *shape);
    take(job, matrices, m * padded_size(n), READ), take(job, modes, 3 * n * m, READ);
    take(job, sigma, m * lines, READ);
    take(job, source, job->values, READ), take(job, out, job->values, WRITTEN);
    take(job, ends, (back ? m + 1 : m * ENTRIES) * lines, back ? READ : CHANGED);
    return submit(job);
}

PyObject *reduce(PyObject *module, PyObject *arguments) { return half(0, arguments); }
PyObject *expand(PyObject *module, PyObject *arguments) { return half(1, arguments); }

typedef struct {
    double low, high;
    count elements, lines;
} Edges;

/* Each element's couplings are overwritten by the factors that carry a value back down. */
static TUNED void sweep_spans(const Job *given, double *const *data, count first, count end, double *restrict sums)
{
    const Edges job = *(const Edges *)given->own;
    const count lines = job.lines;
    for (count at = first * SPAN; at < end * SPAN; at += SPAN) {
        const count n = lines - at < SPAN ? lines - at : SPAN;
        double *ends = data[0] + at, *values = data[1] + at;
        for (count l = 0; l < n; l++) sums[l] = isinf(job.low) ? 0 : job.low, values[l] = 0;
        for (count e = 0; e < job.elements; e++) {
            double *own = ends + e * ENTRIES * lines, *value = values + e * lines;
            const int is_fixed = !e && isinf(job.low);
#pragma GCC ivdep
            for (count l = 0; l < n; l++) {
                const double sum = sums[l] + own[lines + l], load = value[l] + own[3 * lines + l];
                const double pivot = is_fixed ? 0 : 1 / (sum + own[l]), carried = own[l] * pivot;
                sums[l] = own[2 * lines + l] + (is_fixed ? own[l] : carried * sum);
                value[lines + l] = own[4 * lines + l] + (is_fixed ? 0 : carried * load);
                value[l] = is_fixed ? 0 : load * pivot, own[l] = carried;
            }
        }
        double *last = values + job.elements * lines;
        for (count l = 0; l < n; l++) {
            const double sum = sums[l] + job.high;
            last[l] = sum == 0 ? 0 : last[l] / sum;
        }
        for (count e = job.elements; e--;)
            for (count l = 0; l < n; l++)
                values[e * lines + l] += ends[e * ENTRIES * lines + l] * values[(e + 1) * lines + l];
    }
}

static TUNED void merge_spans(const Job *given, double *const *data, count first, count end, double *space)
{
    const Edges job = *(const Edges *)given->own;
    const count lines = job.lines;
    for (count at = first * SPAN; at < end * SPAN; at += SPAN) {
        const count n = lines - at < SPAN ? lines - at : SPAN;
        double *all = data[1] + at;
        for (int k = 0; k < ENTRIES; k++)
            memcpy(all + k * lines, data[0] + k * lines + at, n * sizeof(double));
        for (count e = 1; e < job.elements; e++) {
            const double *own = data[0] + e * ENTRIES * lines + at;
#pragma GCC ivdep
            for (count l = 0; l < n; l++) {
                const double sum = all[2 * lines + l] + own[lines + l];
                const double load = all[4 * lines + l] + own[3 * lines + l];
                const double pivot = 1 / (sum + all[l] + own[l]);
                const double down = all[l] * pivot, up = own[l] * pivot;
                all[l] *= up;
                all[lines + l] += down * sum, all[2 * lines + l] = own[2 * lines + l] + up * sum;
                all[3 * lines + l] += down * load, all[4 * lines + l] = own[4 * lines + l] + up * load;
            }
        }
    }
}

static PyObject *over_edges(Share *share, PyObject *arguments)
{
    PyObject *ends, *out;
    Job *job = new_job(share);
    Edges *edges = (Edges *)job->own;
    if (!PyArg_ParseTuple(arguments, "OOnn|(dd)", &ends, &out, &edges->elements, &edges->lines,
                          &edges->low, &edges->high))
        return NULL;
    job->items = (edges->lines + SPAN - 1) / SPAN, job->space = SPAN;
    job->values = edges->elements * ENTRIES * edges->lines;
    take(job, ends, job->values, CHANGED);
    take(job, out, (share == merge_spans ? ENTRIES : edges->elements + 1) * edges->lines, CHANGED);
    return submit(job);
}

PyObject *sweep(PyObject *module, PyObject *arguments) { return over_edges(sweep_spans, arguments); }
PyObject *merge(PyObject *module, PyObject *arguments) { return over_edges(merge_spans, arguments); }
