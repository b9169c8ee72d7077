/* The optional extension. Each function has a twin in NumPy, beside its caller. */
#include "lanes.h"

double *workspace(count values)
{
    static char *memory;
    static count room = -1;
    if (values > room) {
        PyMem_Free(memory);
        memory = PyMem_Malloc(values * sizeof(double) + 64);
        room = memory ? values : -1;
    }
    return (double *)(memory ? memory + 64 - (uintptr_t)memory % 64 : (char *)PyErr_NoMemory());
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

static PyMethodDef methods[] = {
    {"folded", folded, METH_VARARGS, NULL}, {"fourier", fourier, METH_VARARGS, NULL},
    {"reduce", reduce, METH_VARARGS, NULL}, {"sweep", sweep, METH_VARARGS, NULL},
    {"expand", expand, METH_VARARGS, NULL}, {"combine", combine, METH_VARARGS, NULL},
    {"cut", cut, METH_VARARGS, NULL},       {"refill", refill, METH_VARARGS, NULL},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, -1, methods};

PyMODINIT_FUNC PyInit__compiled(void)
{
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return PyModule_Create(&definition);
    PyErr_SetString(PyExc_ImportError, "this processor has no AVX2");
    return NULL;
}
