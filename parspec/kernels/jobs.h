/* A call of a kernel is a job, which is made of items. What an item gives never depends on the
 * thread that does it, or on when that is.
 */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { MOST_ARRAYS = 64 };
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
    uint64_t written; /* a bit for each array that it writes without reading it */
    double *data[MOST_ARRAYS];
    Py_buffer views[MOST_ARRAYS];
    count own[8 * MOST_ARRAYS]; /* room for what else the kernel needs */
};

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
