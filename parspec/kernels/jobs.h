/* A call of a kernel is a job, which is made of items. What an item gives never depends on the
 * thread that does it, or on when that is.
 */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { MOST_ARRAYS = 64, MOST_FETCHED = 20 };
typedef Py_ssize_t count;
typedef struct Job Job;

/* Does some items. `data` has the job's arrays, and `space` starts on a cache line. */
typedef void Share(const Job *job, double *const *data, count first, count end, double *space);

struct Job {
    Share *share;
    void (*finish)(Job *job); /* once all items are done, if it is set */
    count items, space;       /* the latter in values, for each thread */
    count values;             /* of each field that it reads or writes */
    /* If `unit` is set, the items go through the fields in order: `per_unit` of them cover so many
     * values, and need no others. Then the job may be fused with its neighbours. */
    count unit, per_unit;
    int arrays;
    int fetches; /* whether it calls `fetch` */
    uint64_t written; /* a bit for each array that it writes without reading it */
    double *data[MOST_ARRAYS];
    Py_buffer views[MOST_ARRAYS];
    count own[8 * MOST_ARRAYS]; /* room for what else the kernel needs */
};

/* The fields' next band, which is fetched from memory while this one is computed. It lies just
 * before the work space. */
typedef struct {
    count fields, at, end; /* the last two in values */
    count pace;            /* the part of a band that each job fetches, in 256ths */
    const double *starts[MOST_FETCHED];
} Ahead;

/* After so many values have been computed. */
static inline void fetch(double *space, count values)
{
    Ahead *ahead = (Ahead *)space - 1;
    const count first = ahead->at, last = first + values * ahead->pace / 256;
    ahead->at = last < ahead->end ? last : ahead->end;
    for (count k = 0; k < ahead->fields; k++)
        for (count at = (first + 7) / 8 * 8, end = ahead->at; at < end; at += 8)
            __builtin_prefetch(ahead->starts[k] + at, 0, 2);
}

enum { READ, WRITTEN, CHANGED };

Job *new_job(Share *share);
/* Adds a contiguous array to the job. If it has not so many values, that sets an error. */
void take(Job *job, PyObject *array, count size, int use);
/* Does the job, at once or within `fuse` later, unless there is an error. Returns None. */
PyObject *submit(Job *job);
/* Lets go of its arrays. */
void drop(Job *job);
/* Does the jobs that wait. */
void catch_up(void);

typedef PyObject *Function(PyObject *module, PyObject *arguments);
Function fuse, unfuse, flush, use_threads;
Function folded, fourier, line_fourier, blocks, bloch, contract, reduce, merge, sweep, expand;
Function combine, cut, refill;
