/* The sum of a vector times each line of an array; see grid/lines.py. BLAS would do as well, but
 * its threads would then compete with ours within a step.
 */
#include "lanes.h"

typedef struct {
    const double *vector, *source;
    double *out;
    count n, after;
} Job;

static TUNED void some_planes(const void *given, count first, count end, double *space)
{
    const Job job = *(const Job *)given;
    for (count plane = first; plane < end; plane++) {
        const double *restrict line = job.source + plane * job.n * job.after;
        double *restrict out = job.out + plane * job.after;
        if (job.after == 1) {
            four sums[4] = {0};
            count i = 0;
            for (; i + 16 <= job.n; i += 16)
                for (int v = 0; v < 4; v++)
                    sums[v] += load(job.vector + i + 4 * v, 4) * load(line + i + 4 * v, 4);
            for (; i < job.n; i += 4)
                sums[0] += load(job.vector + i, job.n - i) * load(line + i, job.n - i);
            const four sum = sums[0] + sums[1] + (sums[2] + sums[3]);
            *out = sum[0] + sum[1] + (sum[2] + sum[3]);
            continue;
        }
        memset(out, 0, job.after * sizeof(double));
        for (count i = 0; i < job.n; i++, line += job.after)
            for (count j = 0; j < job.after; j++) out[j] += job.vector[i] * line[j];
    }
}

PyObject *contract(PyObject *module, PyObject *arguments)
{
    Py_buffer vector, source, out;
    Job job;
    count before;
    if (!PyArg_ParseTuple(arguments, "y*y*w*(nnn)", &vector, &source, &out, &before, &job.n, &job.after))
        return NULL;
    const count size = before * job.n * job.after;
    job.vector = vector.buf, job.source = source.buf, job.out = out.buf;
    if (have_sizes(3, &vector, job.n, &source, size, &out, before * job.after))
        in_parallel(some_planes, &job, before, size, 0);
    return released(3, &vector, &source, &out);
}
