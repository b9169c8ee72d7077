/* The product of a mirror-symmetric matrix with every line of an array; see Folded in lines.py.
 *
 * Folding halves the flops, but as separate passes over memory around two small BLAS calls it
 * gives most of that back. Here a block of lines is folded into the cache, multiplied in
 * registers, and unfolded on its way out. The extension is optional: without it, BLAS does
 * the whole product.
 */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>

#if defined(__x86_64__)
#define TUNED __attribute__((target("avx2,fma")))
#define USABLE (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define TUNED
#define USABLE 0 /* the tiles are laid out for AVX2's registers, and elsewhere spill to the stack */
#endif
#define INLINE static inline __attribute__((always_inline)) TUNED

typedef Py_ssize_t count;
typedef double four __attribute__((vector_size(32)));
typedef double stored __attribute__((vector_size(32), aligned(8), may_alias)); /* in any array */

enum { BLOCK = 32 }; /* lines folded at a time */

typedef struct {
    count size, evens;        /* nodes on a line, and how many even parts they have */
    int from_nodes, to_nodes; /* otherwise modes: the even ones, then the odd */
    int swaps;                /* whether it turns each parity into the other */
    /* What gives the even and the odd part, indexed [row / 8][column][row % 8], zero-padded. */
    const double *to_even, *to_odd;
    double *even, *odd; /* the folded block */
} Map;

/* Up to four values, of which `left` lie within the line. */
INLINE four load(const double *from, count left)
{
    if (left >= 4) return *(const stored *)from;
    return (four){left > 0 ? from[0] : 0, left > 1 ? from[1] : 0, left > 2 ? from[2] : 0, 0};
}

INLINE void store(double *to, four values, count left)
{
    if (left >= 4) *(stored *)to = values;
    else {
        if (left > 0) to[0] = values[0];
        if (left > 1) to[1] = values[1];
        if (left > 2) to[2] = values[2];
    }
}

INLINE four reversed(four v) { return (four){v[3], v[2], v[1], v[0]}; }

/* sums[m][0..7] = Σ_k a[m * a_row + k * a_step] * b[k][0..7], for m < 4 */
INLINE void tile(count depth, const double *a, count a_row, count a_step, const double *b,
                 four sums[4][2])
{
    for (int m = 0; m < 4; m++) sums[m][0] = sums[m][1] = (four){0};
#pragma GCC unroll 4
    for (count k = 0; k < depth; k++)
        for (int m = 0; m < 4; m++)
            for (int v = 0; v < 2; v++)
                sums[m][v] += a[m * a_row + k * a_step] * *(const stored *)(b + 8 * k + 4 * v);
}

/* `width` neighbouring lines, whose successive values are `stride` apart. */
INLINE void strided_block(const Map map, const double *source, double *out, count width,
                          count stride)
{
    const count n = map.size, evens = map.evens;
    const double *for_even = map.swaps ? map.odd : map.even;
    const double *for_odd = map.swaps ? map.even : map.odd;
    for (count i = 0; i < evens; i++) {
        const count partner = map.from_nodes ? n - 1 - i : evens + i;
        for (count j = 0; j < (width + 7) / 8 * 8; j += 4) {
            const four a = load(source + i * stride + j, width - j);
            const four b = partner < n ? load(source + partner * stride + j, width - j) : (four){0};
            const count place = (j / 8 * evens + i) * 8 + j % 8;
            *(stored *)(map.even + place) = map.from_nodes ? a + b : a;
            *(stored *)(map.odd + place) = map.from_nodes ? a - b : b;
        }
    }
    for (count i = 0; i < evens; i += 4)
        for (count j = 0; j < width; j += 8) {
            four even[4][2], odd[4][2];
            const count rows = i / 8 * 8 * evens + i % 8;
            tile(evens, map.to_even + rows, 1, 8, for_even + j * evens, even);
            tile(evens, map.to_odd + rows, 1, 8, for_odd + j * evens, odd);
            for (int m = 0; m < 4; m++) {
                if (i + m >= evens) break;
                const count partner = map.to_nodes ? n - 1 - i - m : evens + i + m;
                for (int v = 0; v < 2; v++) {
                    const four e = even[m][v], o = odd[m][v];
                    const count at = j + 4 * v;
                    store(out + (i + m) * stride + at, map.to_nodes ? e + o : e, width - at);
                    if (partner < n)
                        store(out + partner * stride + at, map.to_nodes ? e - o : o, width - at);
                }
            }
        }
}

/* `height` lines, each of which is contiguous. */
INLINE void contiguous_block(const Map map, const double *source, double *out, count height)
{
    const count n = map.size, evens = map.evens;
    const double *for_even = map.swaps ? map.odd : map.even;
    const double *for_odd = map.swaps ? map.even : map.odd;
    const count pitch = (evens + 3) / 4 * 4;
    for (count j = 0; j < (height + 3) / 4 * 4; j++) {
        const double *line = source + (j < height ? j : 0) * n;
        for (count i = 0; i < evens; i += 4) {
            const four a = load(line + i, 4);
            const four b = map.from_nodes ? reversed(load(line + n - 4 - i, 4))
                                          : load(line + evens + i, n - evens - i);
            *(stored *)(map.even + j * pitch + i) = map.from_nodes ? a + b : a;
            *(stored *)(map.odd + j * pitch + i) = map.from_nodes ? a - b : b;
        }
    }
    for (count i = 0; i < evens; i += 8)
        for (count j = 0; j < height; j += 4) {
            four even[4][2], odd[4][2];
            tile(evens, for_even + j * pitch, pitch, 1, map.to_even + i * evens, even);
            tile(evens, for_odd + j * pitch, pitch, 1, map.to_odd + i * evens, odd);
            for (int m = 0; m < 4; m++) {
                if (j + m >= height) break;
                double *line = out + (j + m) * n;
                for (int v = 0; v < 2; v++) {
                    const four e = even[m][v], o = odd[m][v];
                    const count at = i + 4 * v, left = evens - at;
                    store(line + at, map.to_nodes ? e + o : e, left);
                    if (!map.to_nodes) store(line + evens + at, o, n - evens - at);
                    else if (left >= 4) store(line + n - 4 - at, reversed(e - o), 4);
                    else for (int k = 0; k < left; k++) line[n - 1 - at - k] = e[k] - o[k];
                }
            }
        }
}

INLINE void all_blocks(Map map, int from_nodes, int to_nodes, const double *source, double *out,
                       count before, count after)
{
    map.from_nodes = from_nodes, map.to_nodes = to_nodes;
    const count n = map.size, lines = after == 1 ? before : after;
    for (count plane = 0; plane < (after == 1 ? 1 : before); plane++)
        for (count first = 0; first < lines; first += BLOCK) {
            const count some = lines - first < BLOCK ? lines - first : BLOCK;
            const count start = after == 1 ? first * n : plane * n * after + first;
            if (after == 1) contiguous_block(map, source + start, out + start, some);
            else strided_block(map, source + start, out + start, some, after);
        }
}

/* Each kind of map is compiled on its own, so that its loops hold no tests of the kind. */
static TUNED void multiply(Map map, const double *source, double *out, count before, count after)
{
    if (!map.from_nodes) all_blocks(map, 0, 1, source, out, before, after);
    else if (!map.to_nodes) all_blocks(map, 1, 0, source, out, before, after);
    else all_blocks(map, 1, 1, source, out, before, after);
}

static PyObject *apply(PyObject *module, PyObject *arguments)
{
    Py_buffer matrices, source, out;
    Map map;
    count before, after;
    if (!PyArg_ParseTuple(arguments, "y*(ppp)y*w*(nnn)", &matrices, &map.from_nodes, &map.to_nodes,
                          &map.swaps, &source, &out, &before, &map.size, &after))
        return NULL;
    map.evens = (map.size + 1) / 2;
    const count padded = (map.evens + 7) / 8 * 8, bytes = sizeof(double);
    char *memory = NULL;
    if (map.size < 8 || before < 0 || after < 0 || source.len != before * map.size * after * bytes
        || out.len != source.len || matrices.len != 2 * padded * map.evens * bytes)
        PyErr_SetString(PyExc_ValueError, "the arrays do not have the sizes that the shape gives");
    else if (!(memory = PyMem_Malloc(2 * BLOCK * padded * bytes + 128)))
        PyErr_NoMemory();
    else {
        map.to_even = matrices.buf;
        map.to_odd = map.to_even + padded * map.evens;
        map.even = (double *)(memory + 64 - (uintptr_t)memory % 64);
        map.odd = map.even + BLOCK * padded + 8;
        multiply(map, source.buf, out.buf, before, after);
        PyMem_Free(memory);
    }
    PyBuffer_Release(&matrices);
    PyBuffer_Release(&source);
    PyBuffer_Release(&out);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"apply", apply, METH_VARARGS, "apply(matrices, kind, source, out, shape)"},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_folded", NULL, -1, methods};

PyMODINIT_FUNC PyInit__folded(void)
{
    if (USABLE) return PyModule_Create(&definition);
    PyErr_SetString(PyExc_ImportError, "this processor has no AVX2");
    return NULL;
}
