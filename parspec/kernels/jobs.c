/* Shares jobs out among the threads, and fuses their loops; see grid/fusion.py. */
#include "jobs.h"
#ifdef _OPENMP
#include <omp.h>
#endif

enum {
    LEAST_SHARE = 8192, /* waking a thread takes about as long as a kernel does for so many values */
    BAND = 8192,        /* values of each field: a dozen such bands fit into the second cache */
    WIDEST = 1 << 17,   /* a wider band would not even stay in the last cache */
    LEAST_FETCHED = 1 << 16, /* smaller fields are near enough in the caches */
    MOST_JOBS = 48,
};

static int threads = 1, depth, waiting;
static Job jobs[MOST_JOBS + 1];
/* Within `fuse`: the list of the free scratch fields, and the number of values in a field. */
static PyObject *pool;
static count size;
/* The least band that suits all jobs that wait. */
static count unit = 1;

Job *new_job(Share *share)
{
    if (waiting == MOST_JOBS) catch_up();
    Job *job = jobs + waiting;
    job->share = share, job->finish = NULL;
    job->items = job->space = job->values = job->unit = job->arrays = job->fetches = job->written = 0;
    return job;
}

void take(Job *job, PyObject *array, count values, int use)
{
    Py_buffer *view = job->views + job->arrays;
    if (PyErr_Occurred() || PyObject_GetBuffer(array, view, use ? PyBUF_WRITABLE : PyBUF_SIMPLE)) return;
    job->written |= (uint64_t)(use == WRITTEN) << job->arrays;
    job->data[job->arrays++] = view->buf;
    if (view->len != values * (count)sizeof(double))
        PyErr_SetString(PyExc_ValueError, "the arrays do not fit the shape");
}

void drop(Job *job)
{
    while (job->arrays) PyBuffer_Release(job->views + --job->arrays);
}

/* Work space for each of a team, or NULL with an error. */
static double *space_for(count team, count *each)
{
    static char *memory;
    static count room = -1;
    *each = (*each + 15) / 8 * 8 + sizeof(Ahead) / sizeof(double);
    if (team * *each > room) {
        PyMem_Free(memory);
        memory = PyMem_Malloc(team * *each * sizeof(double) + 64);
        room = memory ? team * *each : -1;
    }
    if (!memory) return (double *)PyErr_NoMemory();
    double *start = (double *)(memory + 64 - (uintptr_t)memory % 64);
    for (count k = 0; k < team; k++) *(Ahead *)(start + k * *each) = (Ahead){0};
    return (double *)((Ahead *)start + 1);
}

static count team_for(count parts, count values)
{
    const count team = threads < parts ? threads : parts, worth = 1 + values / (2 * LEAST_SHARE);
    return team < worth ? team : worth;
}

static void close_job(Job *job)
{
    if (job->finish) job->finish(job);
    drop(job);
}

/* Those of some jobs that are neither temporary nor broadcast. */
static void list_fields(Ahead *ahead, const Job *job, int some, const uint64_t *marks)
{
    count fetching = 0;
    for (int j = 0; j < some && job->values >= LEAST_FETCHED; fetching += job[j++].fetches)
        for (int k = 0; k < job[j].arrays; k++) {
            const Py_buffer *view = job[j].views + k;
            int is_new = !(marks[j] >> k & 1) && view->len == job->values * (count)sizeof(double);
            for (int i = 0; i < ahead->fields; i++) is_new &= ahead->starts[i] != view->buf;
            if (is_new && PyBuffer_IsContiguous(view, 'C') && ahead->fields < MOST_FETCHED)
                ahead->starts[ahead->fields++] = view->buf;
        }
    ahead->pace = fetching ? 256 / fetching + (256 % fetching > 0) : 0;
}

static void some_items(const Job *job, count first, count end, double *space)
{
    Ahead *ahead = (Ahead *)space - 1;
    if (job->unit && job->unit <= 4 * BAND) {
        list_fields(ahead, job, 1, &(uint64_t){0});
        ahead->at = (first / job->per_unit + 1) * job->unit, ahead->end = end / job->per_unit * job->unit;
    }
    job->share(job, job->data, first, end, space);
}

static void run_alone(Job *job)
{
    const count items = job->items, team = team_for(items, job->values);
    count each = job->space;
    double *space = space_for(team, &each);
    if (space && team == 1) some_items(job, 0, items, space);
    if (space && team > 1) {
#pragma omp parallel for num_threads(threads) schedule(static, 1)
        for (count k = 0; k < team; k++)
            some_items(job, items * k / team, items * (k + 1) / team, space + k * each);
    }
    close_job(job);
}

/* Marks a scratch field in the jobs, if they write it before they read it, and each takes it whole.
 * Since it is free, nobody will look at it afterwards. */
static void mark_temporary(const char *field, uint64_t *marks)
{
    uint64_t uses[MOST_JOBS] = {0};
    for (int j = 0, is_used = 0; j < waiting; is_used |= uses[j++] != 0) {
        for (int k = 0; k < jobs[j].arrays; k++) {
            const Py_buffer *view = jobs[j].views + k;
            const char *start = view->buf;
            if (start < field || start >= field + size * sizeof(double)) continue;
            if (view->len != size * (count)sizeof(double) || !PyBuffer_IsContiguous(view, 'C')) return;
            uses[j] |= (uint64_t)1 << k;
        }
        if (!is_used && uses[j] & ~jobs[j].written) return;
    }
    for (int j = 0; j < waiting; j++) marks[j] |= uses[j];
}

/* Each band goes through all jobs. Of a temporary field, the first band serves for all others. */
static void some_bands(count band, count first, count end, const uint64_t *marks, double *space)
{
    double *data[MOST_ARRAYS];
    Ahead *ahead = (Ahead *)space - 1;
    list_fields(ahead, jobs, waiting, marks);
    for (count b = first; b < end; b++) {
        ahead->at = (b + 1) * band, ahead->end = b + 1 < end ? ahead->at + band : ahead->at;
        for (int j = 0; j < waiting; j++) {
            const Job *job = jobs + j;
            const count items = band / job->unit * job->per_unit, last = (b + 1) * items;
            for (int k = 0; k < job->arrays; k++)
                data[k] = job->data[k] - (marks[j] >> k & 1) * (b - first) * band;
            job->share(job, data, b * items, last < job->items ? last : job->items, space);
        }
    }
}

static void run_fused(void)
{
    const count band = (BAND + unit - 1) / unit * unit, bands = (size + band - 1) / band;
    const count team = team_for(bands, size * waiting);
    uint64_t marks[MOST_JOBS] = {0};
    for (count i = 0; bands > team && i < PyList_Size(pool); i++) {
        Py_buffer view;
        if (PyObject_GetBuffer(PyList_GetItem(pool, i), &view, PyBUF_SIMPLE)) break;
        mark_temporary(view.buf, marks);
        PyBuffer_Release(&view);
    }
    count each = 0;
    for (int j = 0; j < waiting; j++) each = jobs[j].space > each ? jobs[j].space : each;
    double *space = space_for(team, &each);
    if (space && team == 1) some_bands(band, 0, bands, marks, space);
    if (space && team > 1) {
#pragma omp parallel for num_threads(threads) schedule(static, 1)
        for (count k = 0; k < team; k++)
            some_bands(band, bands * k / team, bands * (k + 1) / team, marks, space + k * each);
    }
    for (int j = 0; j < waiting; j++) close_job(jobs + j);
}

void catch_up(void)
{
    if (waiting == 1) run_alone(jobs);
    if (waiting > 1) run_fused();
    waiting = 0, unit = 1;
}

static count common_multiple(count a, count b)
{
    count divisor = a;
    for (count rest = b, next; rest; divisor = rest, rest = next) next = divisor % rest;
    return a / divisor * b;
}

/* Whether there would be a band for each thread, and none too wide. */
static int suits(count band) { return band <= WIDEST && (threads == 1 || 2 * threads * band <= size); }

PyObject *submit(Job *job)
{
    if (PyErr_Occurred()) return drop(job), NULL;
    const int may_wait = depth && job->unit && size && job->values == size && suits(job->unit);
    if (!may_wait || !suits(common_multiple(unit, job->unit))) catch_up();
    if (may_wait) {
        if (job != jobs + waiting) jobs[waiting] = *job;
        unit = common_multiple(unit, job->unit), waiting++;
    } else run_alone(job);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

PyObject *fuse(PyObject *module, PyObject *arguments)
{
    PyObject *fields;
    count values;
    if (!PyArg_ParseTuple(arguments, "O!n", &PyList_Type, &fields, &values)) return NULL;
    if (!depth++) pool = Py_NewRef(fields), size = values;
    return Py_NewRef(Py_None);
}

PyObject *flush(PyObject *module, PyObject *arguments)
{
    catch_up();
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

PyObject *unfuse(PyObject *module, PyObject *arguments)
{
    if (depth == 1) {
        catch_up();
        Py_CLEAR(pool);
    }
    depth -= depth > 0;
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

/* Returns how many threads the kernels will have. */
PyObject *use_threads(PyObject *module, PyObject *arguments)
{
    int wanted;
    if (!PyArg_ParseTuple(arguments, "i", &wanted)) return NULL;
#ifdef _OPENMP
    threads = wanted < 1 ? 1 : wanted < omp_get_thread_limit() ? wanted : omp_get_thread_limit();
#endif
    return PyLong_FromLong(threads);
}
