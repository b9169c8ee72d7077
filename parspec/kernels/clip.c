/* Cuts a field to its bounds, and gives back what was cut; see grid/clipping.py. */
#include "lanes.h"

INLINE four within(four values, double low, double high)
{
    return _mm256_min_pd(high - (four){0}, _mm256_max_pd(low - (four){0}, values));
}

INLINE four mixing(four values, double low, double high)
{
    return _mm256_max_pd((four){0}, (values - low) * (high - values) * (1 / (high - low)));
}

INLINE four larger(four most, four difference)
{
    return _mm256_max_pd(_mm256_max_pd(difference, -difference), most);
}

typedef struct {
    double *before, *field, *mass, *sums, *out;
    count lines, n;
    double least, most, low, high;
} Job;

static TUNED void cut_lines(const void *given, count first, count end, double *space)
{
    const Job job = *(const Job *)given;
    four filtered = {0}, cut = {0};
    for (count line = first; line < end; line++) {
        four lost = {0}, room = {0};
        for (count i = line * job.n, left = job.n; left > 0; i += 4, left -= 4) {
            const four old = load(job.before + i, left), raw = load(job.field + i, left);
            const four weight = load(job.mass + i, left), new = within(raw, job.least, job.most);
            store(job.field + i, new, left);
            lost += weight * (old - new), room += weight * mixing(new, job.low, job.high);
            filtered = larger(filtered, old - raw);
            cut = larger(cut, left >= 4 ? raw - new : raw - load(job.field + i, left));
        }
        job.sums[line] = lost[0] + lost[1] + (lost[2] + lost[3]);
        job.sums[job.lines + line] = room[0] + room[1] + (room[2] + room[3]);
    }
#pragma omp critical
    for (int k = 0; k < 4; k++)
        job.out[0] = fmax(job.out[0], filtered[k]), job.out[1] = fmax(job.out[1], cut[k]);
}

/* Returns the largest change from `before` to `field`, and the largest cut. */
PyObject *cut(PyObject *module, PyObject *arguments)
{
    Py_buffer before, field, mass, sums;
    double changes[2] = {0, 0};
    Job job;
    if (!PyArg_ParseTuple(arguments, "y*w*y*w*(nn)(dddd)", &before, &field, &mass, &sums, &job.lines,
                          &job.n, &job.least, &job.most, &job.low, &job.high))
        return NULL;
    const count size = job.lines * job.n;
    job.before = before.buf, job.field = field.buf, job.mass = mass.buf, job.sums = sums.buf;
    job.out = changes;
    if (have_sizes(4, &before, size, &field, size, &mass, size, &sums, 2 * job.lines))
        in_parallel(cut_lines, &job, job.lines, size, 0);
    PyObject *done = released(4, &before, &field, &mass, &sums);
    Py_XDECREF(done);
    return done ? Py_BuildValue("dd", changes[0], changes[1]) : NULL;
}

static TUNED void refill_lines(const void *given, count first, count end, double *space)
{
    const Job job = *(const Job *)given;
    for (count line = first; line < end; line++)
        for (count i = line * job.n, left = job.n; left > 0; i += 4, left -= 4) {
            const four values = load(job.field + i, left);
            const four new = values + job.sums[line] * mixing(values, job.low, job.high);
            store(job.out + i, within(new, job.least, job.most), left);
        }
}

PyObject *refill(PyObject *module, PyObject *arguments)
{
    Py_buffer field, shares, out;
    Job job;
    if (!PyArg_ParseTuple(arguments, "y*y*w*(nn)(dddd)", &field, &shares, &out, &job.lines, &job.n,
                          &job.least, &job.most, &job.low, &job.high))
        return NULL;
    const count size = job.lines * job.n;
    job.field = field.buf, job.sums = shares.buf, job.out = out.buf;
    if (have_sizes(3, &field, size, &shares, job.lines, &out, size))
        in_parallel(refill_lines, &job, job.lines, size, 0);
    return released(3, &field, &shares, &out);
}
