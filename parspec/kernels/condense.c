/* Static condensation, with one pass over memory before the sweep and one after it. The formulas
 * and the layout of the arrays are in linear/elimination.py.
 */
#include "lanes.h"

enum { ENTRIES = 5, AHEAD = 32 /* values that are fetched in advance along each row */ };

typedef struct {
    count before, elements, block, after;
    const double *matrices; /* [element][row, padded to 4][column] */
    const double *modes;    /* [element][mode][ν, H₀, H₁] */
    const double *sigma;    /* [element][line] */
    double *source, *out, *strip;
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
    for (count i = 0; i < n; i++) {
        const double *row = job.source + start + i * after;
        __builtin_prefetch(row + AHEAD), __builtin_prefetch(job.out + start + i * after + AHEAD);
        for (int v = 0; v < 2; v++) strip[2 * i + v] = gather(row + 4 * v * apart, apart, left - 4 * v);
    }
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
    for (count i = 0; i < n; i += 8) {
        const double *rows = matrix + i * n;
        void *sums = parts + 2 * i, *next = parts + 2 * i + 8;
        if (i + 4 >= n) tile(n, rows, n, 1, job.strip, sums);
        else tiles(wide, n, rows, rows + 4 * n, n, 1, job.strip, job.strip, sums, next);
    }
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
    for (count i = 0; i < n; i++)
        for (int v = 0; v < 2; v++)
            scatter(job.out + start + i * after + 4 * v * apart, apart, parts[2 * i + v], left - 4 * v);
}

INLINE void all_strips(const int back, const int wide, const Job job)
{
    const count length = job.elements * job.block, after = job.after;
    const count lines = after == 1 ? job.before : after, apart = after == 1 ? length : 1;
    for (count plane = 0; plane < (after == 1 ? 1 : job.before); plane++)
        for (count e = 0; e < job.elements; e++)
            for (count first = 0; first < lines; first += 8) {
                const count start = (plane * length + e * job.block) * after + first * apart;
                const count line = plane * after + first, left = lines - first;
                if (apart == 1 && left >= 8) one_strip(back, wide, job, e, line, start, 1, 8);
                else one_strip(back, wide, job, e, line, start, apart, left);
            }
}

static TUNED void narrowly(int back, const Job job)
{
    back ? all_strips(1, 0, job) : all_strips(0, 0, job);
}

static WIDE void widely(int back, const Job job)
{
    back ? all_strips(1, 1, job) : all_strips(0, 1, job);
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
                   back ? all + lines : all * ENTRIES)
        && (job.strip = workspace(16 * n + 32))) {
        job.matrices = matrices.buf, job.modes = modes.buf, job.sigma = sigma.buf;
        job.source = source.buf, job.out = out.buf, job.ends = ends.buf;
        (IS_WIDE ? widely : narrowly)(back, job);
    }
    return released(6, &matrices, &modes, &sigma, &source, &out, &ends);
}

PyObject *reduce(PyObject *module, PyObject *arguments) { return half(0, arguments); }
PyObject *expand(PyObject *module, PyObject *arguments) { return half(1, arguments); }

/* Each element's couplings are overwritten by the factors that carry a value back down. */
static TUNED void all_edges(double *restrict ends, double *restrict values, double *restrict sums,
                            double low, double high, count elements, count lines)
{
    for (count l = 0; l < lines; l++) sums[l] = isinf(low) ? 0 : low, values[l] = 0;
    for (count e = 0; e < elements; e++) {
        double *restrict own = ends + e * ENTRIES * lines, *restrict value = values + e * lines;
        const int is_fixed = !e && isinf(low);
        for (count l = 0; l < lines; l++) {
            const double sum = sums[l] + own[lines + l], load = value[l] + own[3 * lines + l];
            const double pivot = is_fixed ? 0 : 1 / (sum + own[l]), carried = own[l] * pivot;
            sums[l] = own[2 * lines + l] + (is_fixed ? own[l] : carried * sum);
            value[lines + l] = own[4 * lines + l] + (is_fixed ? 0 : carried * load);
            value[l] = is_fixed ? 0 : load * pivot, own[l] = carried;
        }
    }
    for (count l = 0; l < lines; l++) {
        const double sum = sums[l] + high;
        values[elements * lines + l] = sum == 0 ? 0 : values[elements * lines + l] / sum;
    }
    for (count e = elements; e--;)
        for (count l = 0; l < lines; l++)
            values[e * lines + l] += ends[e * ENTRIES * lines + l] * values[(e + 1) * lines + l];
}

PyObject *sweep(PyObject *module, PyObject *arguments)
{
    Py_buffer ends, values;
    count elements, lines;
    double low, high, *sums;
    if (!PyArg_ParseTuple(arguments, "w*(dd)w*nn", &ends, &low, &high, &values, &elements, &lines))
        return NULL;
    if (have_sizes(2, &ends, elements * ENTRIES * lines, &values, (elements + 1) * lines)
        && (sums = workspace(lines)))
        all_edges(ends.buf, values.buf, sums, low, high, elements, lines);
    return released(2, &ends, &values);
}
