/* The optional extension. Each function has a twin in NumPy, beside its caller. */
#include "lanes.h"
#ifdef _OPENMP
#include <omp.h>
#endif

/* Waking a thread takes about as long as a kernel does for this many values. */
enum { LEAST_SHARE = 8192 };
static int threads = 1;

void in_parallel(Share *share, const void *job, count items, count values, count space)
{
    static char *memory;
    static count room = -1;
    count team = threads < items ? threads : items;
    if (team > 1 + values / (2 * LEAST_SHARE)) team = 1 + values / (2 * LEAST_SHARE);
    space = (space + 15) / 8 * 8;
    if (team * space > room) {
        PyMem_Free(memory);
        memory = PyMem_Malloc(team * space * sizeof(double) + 64);
        room = memory ? team * space : -1;
    }
    if (!memory) return (void)PyErr_NoMemory();
    double *start = (double *)(memory + 64 - (uintptr_t)memory % 64);
    if (!team) return;
    if (team == 1) return share(job, 0, items, start);
#pragma omp parallel for num_threads(threads) schedule(static, 1)
    for (count k = 0; k < team; k++)
        share(job, items * k / team, items * (k + 1) / team, start + k * space);
}

/* Returns how many threads the kernels will have. */
static PyObject *use_threads(PyObject *module, PyObject *number)
{
#ifdef _OPENMP
    const long wanted = PyLong_AsLong(number);
    if (PyErr_Occurred()) return NULL;
    threads = wanted < 1 ? 1 : wanted < omp_get_thread_limit() ? wanted : omp_get_thread_limit();
#endif
    return PyLong_FromLong(threads);
}

int have_sizes(int arrays, ...)
{
    va_list rest;
    va_start(rest, arrays);
    int fits = 1;
    while (arrays--) {
        const Py_buffer *array = va_arg(rest, Py_buffer *);
        fits &= array->len == va_arg(rest, count) * (count)sizeof(double);
    }
    va_end(rest);
    if (!fits) PyErr_SetString(PyExc_ValueError, "the arrays do not fit the shape");
    return fits;
}

PyObject *released(int arrays, ...)
{
    va_list rest;
    va_start(rest, arrays);
    while (arrays--) PyBuffer_Release(va_arg(rest, Py_buffer *));
    va_end(rest);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

#define METHOD(name) {#name, name, METH_VARARGS}
static PyMethodDef methods[] = {
    METHOD(folded), METHOD(fourier), METHOD(blocks), METHOD(bloch),   METHOD(contract),
    METHOD(reduce), METHOD(merge),   METHOD(sweep),  METHOD(expand),  METHOD(combine),
    METHOD(cut),    METHOD(refill),  {"use_threads", use_threads, METH_O},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, methods};

PyMODINIT_FUNC PyInit__compiled(void)
{
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma"))
        return PyErr_Format(PyExc_ImportError, "this processor has no AVX2");
    PyObject *module = PyModule_Create(&definition);
#ifdef _OPENMP
    if (module) PyModule_AddIntConstant(module, "openmp", _OPENMP);
#endif
    return module;
}
