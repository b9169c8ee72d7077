/* Cuts a field to its bounds, and gives back what was cut; see grid/clipping.py. */
#define NARROW
#include "lanes.h"

INLINE vec within(vec values, double low, double high)
{
    return least(all(high), most(all(low), values));
}

INLINE vec mixing(vec values, double low, double high)
{
    return most(all(0), (values - low) * (high - values) * (1 / (high - low)));
}

INLINE vec larger(vec so_far, vec difference) { return most(magnitude(difference), so_far); }

typedef struct {
    double *before, *field, *mass, *sums, *out;
    count lines, n;
    double least, most, low, high;
} Lines;

static TUNED void cut_lines(const Job *given, double *const *data, count first, count end, double *space)
{
    const Lines job = *(const Lines *)given->own;
    vec filtered = {0}, cut = {0};
    for (count line = first; line < end; line++) {
        vec lost = {0}, room = {0};
        for (count i = line * job.n, left = job.n; left > 0; i += 4, left -= 4) {
            const vec old = load(job.before + i, left), raw = load(job.field + i, left);
            const vec weight = load(job.mass + i, left), new = within(raw, job.least, job.most);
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
    PyObject *before, *field, *mass, *sums;
    double changes[2] = {0, 0};
    Job *job = new_job(cut_lines);
    Lines *own = (Lines *)job->own;
    if (!PyArg_ParseTuple(arguments, "OOOO(nn)(dddd)", &before, &field, &mass, &sums, &own->lines,
                          &own->n, &own->least, &own->most, &own->low, &own->high))
        return NULL;
    job->items = own->lines, job->values = own->lines * own->n;
    take(job, before, job->values, READ), take(job, field, job->values, CHANGED);
    take(job, mass, job->values, READ), take(job, sums, 2 * own->lines, CHANGED);
    own->before = job->data[0], own->field = job->data[1], own->mass = job->data[2];
    own->sums = job->data[3], own->out = changes;
    PyObject *done = submit(job);
    Py_XDECREF(done);
    return done ? Py_BuildValue("dd", changes[0], changes[1]) : NULL;
}

static TUNED void refill_lines(const Job *given, double *const *data, count first, count end, double *space)
{
    const Lines job = *(const Lines *)given->own;
    for (count line = first; line < end; line++)
        for (count i = line * job.n, left = job.n; left > 0; i += 4, left -= 4) {
            const vec values = load(job.field + i, left);
            const vec new = values + job.sums[line] * mixing(values, job.low, job.high);
            store(job.out + i, within(new, job.least, job.most), left);
        }
}

PyObject *refill(PyObject *module, PyObject *arguments)
{
    PyObject *field, *shares, *out;
    Job *job = new_job(refill_lines);
    Lines *own = (Lines *)job->own;
    if (!PyArg_ParseTuple(arguments, "OOO(nn)(dddd)", &field, &shares, &out, &own->lines, &own->n,
                          &own->least, &own->most, &own->low, &own->high))
        return NULL;
    job->items = own->lines, job->values = own->lines * own->n;
    take(job, field, job->values, READ), take(job, shares, own->lines, READ);
    take(job, out, job->values, WRITTEN);
    own->field = job->data[0], own->sums = job->data[1], own->out = job->data[2];
    return submit(job);
}
