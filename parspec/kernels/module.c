/* The optional extension. Each function has a twin in NumPy, beside its caller. */
#include "jobs.h"

#ifdef WIDE
#define NAME "_avx512"
#define INIT PyInit__avx512
#define IS_SUPPORTED (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq"))
#else
#define NAME "_avx2"
#define INIT PyInit__avx2
#define IS_SUPPORTED (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#endif

#define METHOD(name) {#name, name, METH_VARARGS}
static PyMethodDef methods[] = {
    METHOD(fuse),   METHOD(unfuse),  METHOD(flush),    METHOD(use_threads),  METHOD(folded),
    METHOD(blocks), METHOD(fourier), METHOD(contract), METHOD(line_fourier), METHOD(bloch),
    METHOD(reduce), METHOD(merge),   METHOD(sweep),    METHOD(expand),       METHOD(combine),
    METHOD(cut),    METHOD(refill),  {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, NAME, NULL, -1, methods};

PyMODINIT_FUNC INIT(void)
{
    if (!IS_SUPPORTED) return PyErr_Format(PyExc_ImportError, "this processor cannot run " NAME);
    PyObject *module = PyModule_Create(&definition);
#ifdef _OPENMP
    if (module) PyModule_AddIntConstant(module, "openmp", _OPENMP);
#endif
    return module;
}
