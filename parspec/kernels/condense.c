/* Static condensation, with one pass over memory before the sweep and one after it. The formulas
 * and the layout of the arrays are in linear/elimination.py.
 */
#include "lanes.h"

enum { ENTRIES = 5, SPAN = 512 /* lines that are swept together */ };

typedef struct {
    count before, elements, block, after;
    const double *matrices; /* [element][row, padded to 4][column] */
    const double *modes;    /* [element][mode][ν, H₀, H₁] */
    const double *sigma;    /* [element][line] */
    double *source, *out, *strip;
    int back;
    double *ends; /* [element][entry][line] from `reduce`, and [edge][line] into `expand` */
} Job;

/* Eight lines of one element. Their nodes are `after` apart, and they are `apart` apart. */
INLINE void one_strip(const int back, const int wide, const Job job, count e, count line, count start, count apart,
                      count left)
{
    const count n = job.block, lines = job.before * job.after, after = job.after;
    const double *modes = job.modes + 3 * (n - 2) * e - 6;
    const double *matrix = job.matrices + e * ((n + 3) / 4 * 4) * n;
    four *strip = (four *)job.strip, *parts = strip + 2 * n;
    move(0, 8, 0, job.source + start, job.strip, n, after, apart, left);
    for (int v = 0; back && v < 2; v++) {
        const count at = line + 4 * v, rest = left - 4 * v;
        const four sigma = load(job.sigma + e * lines + at, rest);
        const four low = strip[v] = load(job.ends + e * lines + at, rest);
        const four high = strip[2 + v] = load(job.ends + (e + 1) * lines + at, rest);
        for (count i = 2; i < n; i++) {
            const double *mode = modes + 3 * i;
            strip[2 * i + v] -= sigma * (mode[1] * low + mode[2] * high) / (mode[0] + sigma);
        }
    }
    product(wide, n, matrix, job.strip, (double *)parts, 8);
    for (int v = 0; !back && v < 2; v++) {
        const count at = line + 4 * v, rest = left - 4 * v;
        const four sigma = load(job.sigma + e * lines + at, rest);
        four sums[ENTRIES] = {0};
        for (count i = 2; i < n; i++) {
            const double *mode = modes + 3 * i;
            const four d = 1 / (mode[0] + sigma), z = parts[2 * i + v] *= d;
            const four first = d * mode[1], second = d * mode[2];
            sums[0] -= first * mode[2];
            sums[1] += first * (mode[1] + mode[2]), sums[2] += second * (mode[1] + mode[2]);
            sums[3] += z * mode[1], sums[4] += z * mode[2];
        }
        sums[3] = parts[v] - sigma * sums[3], sums[4] = parts[2 + v] - sigma * sums[4];
        for (int k = 0; k < 3; k++) {
            const double *own = job.modes + 3 * ((n - 2) * job.elements + 2 * e) + k;
            sums[k] = own[0] + sigma * (own[3] - sigma * sums[k]);
        }
        for (int k = 0; k < ENTRIES; k++) store(job.ends + (e * ENTRIES + k) * lines + at, sums[k], rest);
    }
    move(1, 8, 0, job.out + start, (double *)parts, n, after, apart, left);
}

INLINE void some_strips(const int back, const int wide, Job job, count first, count end, double *space)
{
    const count length = job.elements * job.block, after = job.after;
    const count lines = after == 1 ? job.before : after, apart = after == 1 ? length : 1;
    const count in_row = (lines + 7) / 8;
    job.strip = space;
    for (count item = first; item < end; item++) {
        const count row = item / in_row, plane = row / job.elements, e = row % job.elements;
        const count at = item % in_row * 8, line = plane * after + at, left = lines - at;
        const count start = row * job.block * after + at * apart;
        if (apart == 1 && left >= 8) one_strip(back, wide, job, e, line, start, 1, 8);
        else one_strip(back, wide, job, e, line, start, apart, left);
    }
}

static TUNED void narrowly(const void *given, count first, count end, double *space)
{
    const Job job = *(const Job *)given;
    job.back ? some_strips(1, 0, job, first, end, space) : some_strips(0, 0, job, first, end, space);
}

static WIDE void widely(const void *given, count first, count end, double *space)
{
    const Job job = *(const Job *)given;
    job.back ? some_strips(1, 1, job, first, end, space) : some_strips(0, 1, job, first, end, space);
}

static PyObject *half(int back, PyObject *arguments)
{
    Py_buffer matrices, modes, sigma, source, out, ends;
    Job job;
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*w*w*(nnnn)", &matrices, &modes, &sigma, &source, &out,
                          &ends, &job.before, &job.elements, &job.block, &job.after))
        return NULL;
    const count n = job.block, lines = job.before * job.after, all = job.elements * lines;
    if (have_sizes(6, &matrices, job.elements * ((n + 3) / 4 * 4) * n, &modes, 3 * n * job.elements,
                   &sigma, all, &source, all * n, &out, all * n, &ends,
                   back ? all + lines : all * ENTRIES)) {
        job.matrices = matrices.buf, job.modes = modes.buf, job.sigma = sigma.buf;
        job.source = source.buf, job.out = out.buf, job.ends = ends.buf, job.back = back;
        const count items = job.elements * strips_of(job.before, job.after, 8);
        in_parallel(IS_WIDE ? widely : narrowly, &job, items, all * n, 16 * n);
    }
    return released(6, &matrices, &modes, &sigma, &source, &out, &ends);
}

PyObject *reduce(PyObject *module, PyObject *arguments) { return half(0, arguments); }
PyObject *expand(PyObject *module, PyObject *arguments) { return half(1, arguments); }

typedef struct {
    double *ends, *out, low, high;
    count elements, lines;
} Edges;

/* Each element's couplings are overwritten by the factors that carry a value back down. */
static TUNED void sweep_spans(const void *given, count first, count end, double *restrict sums)
{
    const Edges job = *(const Edges *)given;
    const count lines = job.lines;
    for (count at = first * SPAN; at < end * SPAN; at += SPAN) {
        const count n = lines - at < SPAN ? lines - at : SPAN;
        double *ends = job.ends + at, *values = job.out + at;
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

static TUNED void merge_spans(const void *given, count first, count end, double *space)
{
    const Edges job = *(const Edges *)given;
    const count lines = job.lines;
    for (count at = first * SPAN; at < end * SPAN; at += SPAN) {
        const count n = lines - at < SPAN ? lines - at : SPAN;
        double *all = job.out + at;
        for (int k = 0; k < ENTRIES; k++)
            memcpy(all + k * lines, job.ends + k * lines + at, n * sizeof(double));
        for (count e = 1; e < job.elements; e++) {
            const double *own = job.ends + e * ENTRIES * lines + at;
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
    Py_buffer ends, out;
    Edges job;
    if (!PyArg_ParseTuple(arguments, "w*w*nn|(dd)", &ends, &out, &job.elements, &job.lines, &job.low,
                          &job.high))
        return NULL;
    const count size = job.elements * ENTRIES * job.lines;
    const count rows = share == merge_spans ? ENTRIES : job.elements + 1;
    job.ends = ends.buf, job.out = out.buf;
    if (have_sizes(2, &ends, size, &out, rows * job.lines))
        in_parallel(share, &job, (job.lines + SPAN - 1) / SPAN, size, SPAN);
    return released(2, &ends, &out);
}

PyObject *sweep(PyObject *module, PyObject *arguments) { return over_edges(sweep_spans, arguments); }
PyObject *merge(PyObject *module, PyObject *arguments) { return over_edges(merge_spans, arguments); }
