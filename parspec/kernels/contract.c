/* The sum of a vector times each line of an array; see grid/lines.py. BLAS would do as well, but
 * its threads would then compete with ours within a step.
 */
#include "lanes.h"

enum { VECTOR, SOURCE, OUT };

static TUNED void some_planes(const Job *job, double *const *data, count first, count end, double *space)
{
    const count n = job->own[0], after = job->own[1];
    const double *restrict vector = data[VECTOR];
    for (count plane = first; plane < end; plane++) {
        const double *restrict line = data[SOURCE] + plane * n * after;
        double *restrict out = data[OUT] + plane * after;
        if (after == 1) {
            vec sums[4] = {0};
            count i = 0;
            for (; i + 4 * W <= n; i += 4 * W)
                UNROLLED for (int v = 0; v < 4; v++)
                    sums[v] += load(vector + i + W * v, W) * load(line + i + W * v, W);
            for (; i < n; i += W) sums[0] += load(vector + i, n - i) * load(line + i, n - i);
            *out = sum_of(sums[0] + sums[1] + (sums[2] + sums[3]));
            continue;
        }
        memset(out, 0, after * sizeof(double));
        for (count i = 0; i < n; i++, line += after)
            for (count j = 0; j < after; j += W)
                store(out + j, load(out + j, after - j) + vector[i] * load(line + j, after - j), after - j);
    }
}

PyObject *contract(PyObject *module, PyObject *arguments)
{
    PyObject *vector, *source, *out;
    Job *job = new_job(some_planes);
    count *n = job->own, *after = job->own + 1;
    if (!PyArg_ParseTuple(arguments, "OOO(nnn)", &vector, &source, &out, &job->items, n, after)) return NULL;
    job->unit = *n * *after, job->per_unit = 1, job->values = job->items * job->unit;
    take(job, vector, *n, READ), take(job, source, job->values, READ);
    take(job, out, job->items * *after, CHANGED);
    return submit(job);
}
