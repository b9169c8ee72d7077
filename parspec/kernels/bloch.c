/* Transforms to and from Bloch modes; see grid/bloch.py.
 *
 * Each element's nodes are folded into their even and odd parts. Where the waves are even or odd
 * about the middle of the axis, the elements are folded likewise, which halves the work across them.
 */
#include "lanes.h"

enum { SHAPES, ACROSS, WAVES, SOURCE, OUT };
/* `evens` of the waves are even about the middle. If that is all of them, nothing is folded. */
typedef struct { count before, elements, block, after, evens; int is_nodal; } Plan;

/* Rows a and b get their sum and their difference. It is its own inverse, but for a factor. */
INLINE void fold(const vec *a, const vec *b, vec *sum, vec *difference)
{
    const vec own[] = {a[0], a[1], b[0], b[1]};
    for (int v = 0; v < 2; v++) sum[v] = own[v] + own[2 + v], difference[v] = own[v] - own[2 + v];
}

INLINE void copy(const vec *from, vec *to) { to[0] = from[0], to[1] = from[1]; }

/* Between n rows in their order, `step` apart, and their even parts followed by the odd ones. */
INLINE void fold_all(const int back, count n, count evens, vec *rows, count step, vec *parts, count apart)
{
    const count odds = n - evens;
    for (count i = 0; i < odds; i++) {
        vec *a = rows + i * step, *b = rows + (n - 1 - i) * step;
        vec *even = parts + i * apart, *odd = parts + (evens + i) * apart;
        back ? fold(even, odd, a, b) : fold(a, b, even, odd);
    }
    for (count i = odds; i < evens; i++)
        back ? copy(parts + i * apart, rows + i * step) : copy(rows + i * step, parts + i * apart);
}

INLINE void across(const Plan plan, const double *matrices, const vec *rows, vec *out)
{
    product(plan.evens, matrices, rows, out);
    product(plan.elements - plan.evens, matrices + padded_size(plan.evens), rows + 2 * plan.evens,
            out + 2 * plan.evens);
}

static TUNED void some_strips(const Job *job, double *const *data, count first, count end, double *space)
{
    const Plan plan = *(const Plan *)job->own;
    const count n = plan.block, m = plan.elements, evens = (n + 1) / 2, longer = n > m ? n : m;
    const count both = padded_size(plan.evens) + padded_size(m - plan.evens);
    /* The whole strip is [part][element]. Its rows are one longer, or they would share a cache set. */
    const count pitch = 2 * (m + 1);
    vec *one = (vec *)space, *other = one + 2 * longer, *strip = other + 2 * longer;
    for (count item = first; item < end; item++) {
        const Strip whole = strip_at(item, plan.before, n * m, plan.after);
        Strip at = whole;
        for (count e = 0; e < m; e++, at.start += n * at.after) {
            move(0, data[SOURCE], at, one, n);
            if (plan.is_nodal) product(n, data[SHAPES] + e * padded_size(n), one, other);
            for (count j = 0; plan.is_nodal && j < n; j++) copy(other + 2 * j, strip + j * pitch + 2 * e);
            if (!plan.is_nodal) fold_all(0, n, evens, one, 2, strip + 2 * e, pitch);
        }
        for (count j = 0; j < n; j++) {
            const int64_t *waves = (const int64_t *)data[WAVES] + (j >= evens) * m;
            vec *row = strip + j * pitch;
            for (count k = 0; plan.is_nodal && k < m; k++) copy(row + 2 * waves[k], one + 2 * k);
            if (!plan.is_nodal) fold_all(0, m, plan.evens, row, 2, one, 2);
            fetch(space, LINES * m);
            across(plan, data[ACROSS] + (j >= evens) * both, one, other);
            for (count k = 0; !plan.is_nodal && k < m; k++) copy(other + 2 * k, row + 2 * waves[k]);
            if (plan.is_nodal) fold_all(1, m, plan.evens, row, 2, other, 2);
        }
        vec edge[2] = {0};
        at = whole;
        for (count e = 0; e < m; e++, at.start += n * at.after) {
            if (plan.is_nodal) {
                fold_all(1, n, evens, other, 2, strip + 2 * e, pitch);
                if (e) copy(edge, other); /* the copies of a node are to be equal to the last bit */
                copy(other + 2 * (n - 1), edge);
            } else {
                for (count j = 0; j < n; j++) copy(strip + j * pitch + 2 * e, one + 2 * j);
                product(n, data[SHAPES] + e * padded_size(n), one, other);
            }
            move(1, data[OUT], at, other, n);
        }
    }
}

PyObject *bloch(PyObject *module, PyObject *arguments)
{
    PyObject *shapes, *matrices, *waves, *source, *out;
    Job *job = new_job(some_strips);
    Plan *plan = (Plan *)job->own;
    if (!PyArg_ParseTuple(arguments, "OOOnpOO(nnnn)", &shapes, &matrices, &waves, &plan->evens,
                          &plan->is_nodal, &source, &out, &plan->before, &plan->elements,
                          &plan->block, &plan->after))
        return NULL;
    const count n = plan->block, m = plan->elements;
    over_strips(job, plan->before, n * m, plan->after, LINES, 1);
    job->space = LINES * (n * (m + 1) + 2 * (n + m)), job->fetches = 1;
    take(job, shapes, m * padded_size(n), READ);
    take(job, matrices, 2 * (padded_size(plan->evens) + padded_size(m - plan->evens)), READ);
    take(job, waves, 2 * m, READ);
    take(job, source, job->values, READ), take(job, out, job->values, WRITTEN);
    return submit(job);
}
