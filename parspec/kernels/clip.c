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

static TUNED void cut_all(const double *before, double *field, const double *mass, double *sums,
                          count lines, count n, const double *ends, double *changes)
{
    const double least = ends[0], most = ends[1], low = ends[2], high = ends[3];
    four filtered = {0}, cut = {0};
    for (count line = 0; line < lines; line++) {
        four lost = {0}, room = {0};
        for (count i = line * n, left = n; left > 0; i += 4, left -= 4) {
            const four old = load(before + i, left), raw = load(field + i, left);
            const four weight = load(mass + i, left), new = within(raw, least, most);
            store(field + i, new, left);
            lost += weight * (old - new), room += weight * mixing(new, low, high);
            filtered = larger(filtered, old - raw);
            cut = larger(cut, left >= 4 ? raw - new : raw - load(field + i, left));
        }
        sums[line] = lost[0] + lost[1] + (lost[2] + lost[3]);
        sums[lines + line] = room[0] + room[1] + (room[2] + room[3]);
    }
    for (int k = 0; k < 4; k++)
        changes[0] = fmax(changes[0], filtered[k]), changes[1] = fmax(changes[1], cut[k]);
}

/* Returns the largest change from `before` to `field`, and the largest cut. */
PyObject *cut(PyObject *module, PyObject *arguments)
{
    Py_buffer before, field, mass, sums;
    count lines, n;
    double ends[4], changes[2] = {0, 0};
    if (!PyArg_ParseTuple(arguments, "y*w*y*w*(nn)(dddd)", &before, &field, &mass, &sums, &lines, &n,
                          ends, ends + 1, ends + 2, ends + 3))
        return NULL;
    if (have_sizes(4, &before, lines * n, &field, lines * n, &mass, lines * n, &sums, 2 * lines))
        cut_all(before.buf, field.buf, mass.buf, sums.buf, lines, n, ends, changes);
    PyObject *done = released(4, &before, &field, &mass, &sums);
    Py_XDECREF(done);
    return done ? Py_BuildValue("dd", changes[0], changes[1]) : NULL;
}

static TUNED void refill_all(const double *field, const double *shares, double *out, count lines,
                             count n, const double *ends)
{
    const double least = ends[0], most = ends[1], low = ends[2], high = ends[3];
    for (count line = 0; line < lines; line++)
        for (count i = line * n, left = n; left > 0; i += 4, left -= 4) {
            const four values = load(field + i, left);
            const four new = values + shares[line] * mixing(values, low, high);
            store(out + i, within(new, least, most), left);
        }
}

PyObject *refill(PyObject *module, PyObject *arguments)
{
    Py_buffer field, shares, out;
    count lines, n;
    double ends[4];
    if (!PyArg_ParseTuple(arguments, "y*y*w*(nn)(dddd)", &field, &shares, &out, &lines, &n, ends,
                          ends + 1, ends + 2, ends + 3))
        return NULL;
    if (have_sizes(3, &field, lines * n, &shares, lines, &out, lines * n))
        refill_all(field.buf, shares.buf, out.buf, lines, n, ends);
    return released(3, &field, &shares, &out);
}
