/* Products with a small matrix for each element; see grid/lines.py. */
#include "elements.h"

enum { MATRICES, SOURCE, OUT };

static TUNED void some_elements(const Job *job, double *const *data, count first, count end, double *space)
{
    const Shape shape = *(const Shape *)job->own;
    const count n = shape.block;
    vec *strip = (vec *)space, *result = strip + 2 * n;
    for (Item item = item_at(shape, first); first < end; first++, item = next_item(shape, item)) {
        const Strip at = strip_of(shape, item);
        const double *matrix = data[MATRICES] + item.element * padded_size(n);
        if (needs_copy(at)) move(0, data[SOURCE], at, strip, n);
        product_between(n, matrix, nodes_of(data[SOURCE], at, strip), strip, nodes_of(data[OUT], at, result));
        if (needs_copy(at)) move(1, data[OUT], at, result, n);
        fetch(space, LINES * n);
    }
}

PyObject *blocks(PyObject *module, PyObject *arguments)
{
    PyObject *matrices, *source, *out;
    Job *job = new_job(some_elements);
    Shape *shape = (Shape *)job->own;
    if (!PyArg_ParseTuple(arguments, "OOO(nnnn)", &matrices, &source, &out, &shape->before,
                          &shape->elements, &shape->block, &shape->after))
        return NULL;
    over_elements(job, *shape);
    take(job, matrices, shape->elements * padded_size(shape->block), READ);
    take(job, source, job->values, READ), take(job, out, job->values, WRITTEN);
    return submit(job);
}
