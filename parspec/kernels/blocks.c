/* Products with a small matrix for each element, and the Bloch transforms that are made of three
 * such stages; see grid/lines.py and grid/bloch.py. Matrices are [row, padded to 4][column].
 */
#include "lanes.h"

typedef struct {
    count before, elements, block, after;
    const double *first, *across, *last; /* without `across`, each element has its own `first` */
    int is_nodal;
    double *source, *out;
} Job;

static count size_of(count n) { return (n + 3) / 4 * 4 * n; }

/* Along a strided axis, an item is one element of a strip, so that few rows stream at once. */
INLINE void some_elements(const int wide, const Job job, count first, count end, double *space)
{
    const count n = job.block, after = job.after, in_row = (after + 7) / 8;
    for (count item = first; item < end; item++) {
        const count e = (after == 1 ? item : item / in_row) % job.elements;
        Strip at = after == 1 ? strip_at(item / job.elements, job.before, job.elements * n, 1, 8)
                              : strip_at(item, 0, n, after, 8);
        at.start += after == 1 ? e * n : 0;
        move(0, 8, 0, job.source + at.start, space, n, after, at.apart, at.left);
        product(wide, n, job.first + e * size_of(n), space, space + 8 * n, 8);
        move(1, 8, 0, job.out + at.start, space + 8 * n, n, after, at.apart, at.left);
    }
}

INLINE void some_waves(const int wide, const Job job, count first, count end, double *one)
{
    const count n = job.block, m = job.elements, size = n * m;
    /* Rows of the second strip are one line longer, or its columns would share a set of the cache. */
    double *other = one + 8 * size;
    for (count item = first; item < end; item++) {
        const Strip at = strip_at(item, job.before, size, job.after, 8);
        move(0, 8, 0, job.source + at.start, one, size, job.after, at.apart, at.left);
        for (count e = 0; e < m; e++)
            product(wide, n, job.first + job.is_nodal * e * size_of(n), one + 8 * n * e,
                    other + 8 * e, 8 * (m + 1));
        for (count k = 0; k < n; k++)
            product(wide, m, job.across + (2 * k >= n) * size_of(m), other + 8 * (m + 1) * k,
                    one + 8 * k, 8 * n);
        for (count e = 0; e < m; e++) {
            product(wide, n, job.last + !job.is_nodal * e * size_of(n), one + 8 * n * e,
                    other + 8 * n * e, 8);
            if (e && job.is_nodal) memcpy(other + 8 * n * e, other + 8 * (n * e - 1), 64);
        }
        move(1, 8, 0, job.out + at.start, other, size, job.after, at.apart, at.left);
    }
}

static TUNED void narrowly(const void *given, count first, count end, double *space)
{
    const Job job = *(const Job *)given;
    job.across ? some_waves(0, job, first, end, space) : some_elements(0, job, first, end, space);
}

static WIDE void widely(const void *given, count first, count end, double *space)
{
    const Job job = *(const Job *)given;
    job.across ? some_waves(1, job, first, end, space) : some_elements(1, job, first, end, space);
}

PyObject *blocks(PyObject *module, PyObject *arguments)
{
    Py_buffer matrices, source, out;
    Job job = {0};
    if (!PyArg_ParseTuple(arguments, "y*y*w*(nnnn)", &matrices, &source, &out, &job.before,
                          &job.elements, &job.block, &job.after))
        return NULL;
    const count size = job.before * job.elements * job.block * job.after;
    if (have_sizes(3, &matrices, job.elements * size_of(job.block), &source, size, &out, size)) {
        job.first = matrices.buf, job.source = source.buf, job.out = out.buf;
        const count items = job.elements * strips_of(job.before, job.after, 8);
        in_parallel(IS_WIDE ? widely : narrowly, &job, items, size, 16 * job.block);
    }
    return released(3, &matrices, &source, &out);
}

/* On the way to the nodes, the first stage has a matrix for each element. Otherwise the last has. */
PyObject *bloch(PyObject *module, PyObject *arguments)
{
    Py_buffer first, across, last, source, out;
    Job job;
    if (!PyArg_ParseTuple(arguments, "y*y*y*py*w*(nnnn)", &first, &across, &last, &job.is_nodal,
                          &source, &out, &job.before, &job.elements, &job.block, &job.after))
        return NULL;
    const count m = job.elements, one = size_of(job.block);
    const count size = job.before * m * job.block * job.after;
    if (have_sizes(5, &first, job.is_nodal ? m * one : one, &across, 2 * size_of(m), &last,
                   job.is_nodal ? one : m * one, &source, size, &out, size)) {
        job.first = first.buf, job.across = across.buf, job.last = last.buf;
        job.source = source.buf, job.out = out.buf;
        in_parallel(IS_WIDE ? widely : narrowly, &job, strips_of(job.before, job.after, 8), size,
                    8 * job.block * (2 * m + 1));
    }
    return released(5, &first, &across, &last, &source, &out);
}
