/* The FFTs for AVX2, and the choice between the two. */
#include "lanes.h"

#define TARGET TUNED
#include "fourier.h"

void wide_ffts(const void *job);

PyObject *fourier(PyObject *module, PyObject *arguments)
{
    Py_buffer roots, plan, source, out;
    Job job;
    if (!PyArg_ParseTuple(arguments, "idy*y*y*w*(nnn)", &job.kind, &job.slope, &roots, &plan, &source,
                          &out, &job.before, &job.n, &job.after))
        return NULL;
    const count size = job.before * job.n * job.after;
    if (have_sizes(3, &roots, 2 * job.n, &source, size, &out, size)) {
        job.roots = roots.buf, job.plan = plan.buf, job.source = source.buf, job.out = out.buf;
        if (IS_WIDE) wide_ffts(&job);
        else all_strips(&job);
    }
    return released(4, &roots, &plan, &source, &out);
}
