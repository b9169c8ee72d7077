/* The product of a mirror-symmetric matrix with every line of an array; see grid/lines.py.
 *
 * Folding halves the flops, but as separate passes over memory around two small BLAS calls it
 * gives most of that back. Here a block of lines is folded into the cache, multiplied in
 * registers, and unfolded on its way out.
 */
#include "lanes.h"

enum { BLOCK = 32 }; /* lines folded at a time */

typedef struct {
    count size, evens;        /* nodes on a line, and how many even parts they have */
    int from_nodes, to_nodes; /* otherwise modes: the even ones, then the odd */
    int wide;                 /* see `tiles` */
    int swaps;                /* whether it turns each parity into the other */
    /* What gives the even and the odd part, indexed [row / 8][column][row % 8], zero-padded. */
    const double *to_even, *to_odd;
    const double *source;
    double *out, *even, *odd; /* the last two hold the folded block */
    count before, after;
} Map;

INLINE four reversed(four v) { return (four){v[3], v[2], v[1], v[0]}; }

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
            tiles(map.wide, evens, map.to_even + rows, map.to_odd + rows, 1, 8,
                  for_even + j * evens, for_odd + j * evens, even, odd);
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
            tiles(map.wide, evens, for_even + j * pitch, for_odd + j * pitch, pitch, 1,
                  map.to_even + i * evens, map.to_odd + i * evens, even, odd);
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

INLINE void some_blocks(Map map, int from_nodes, int to_nodes, count first_block, count end)
{
    map.from_nodes = from_nodes, map.to_nodes = to_nodes;
    const count n = map.size, after = map.after, lines = after == 1 ? map.before : after;
    const count in_plane = (lines + BLOCK - 1) / BLOCK;
    for (count block = first_block; block < end; block++) {
        const count plane = block / in_plane, first = block % in_plane * BLOCK;
        const count some = lines - first < BLOCK ? lines - first : BLOCK;
        const count start = after == 1 ? first * n : plane * n * after + first;
        if (after == 1) contiguous_block(map, map.source + start, map.out + start, some);
        else strided_block(map, map.source + start, map.out + start, some, after);
    }
}

/* Each kind of map is compiled on its own, so that its loops hold no tests of the kind. */
INLINE void multiply(int wide, Map map, count first, count end, double *space)
{
    map.wide = wide, map.even = space, map.odd = space + BLOCK * ((map.evens + 7) / 8 * 8) + 8;
    if (!map.from_nodes) some_blocks(map, 0, 1, first, end);
    else if (!map.to_nodes) some_blocks(map, 1, 0, first, end);
    else some_blocks(map, 1, 1, first, end);
}

static TUNED void narrowly(const void *map, count first, count end, double *space)
{
    multiply(0, *(const Map *)map, first, end, space);
}

static WIDE void widely(const void *map, count first, count end, double *space)
{
    multiply(1, *(const Map *)map, first, end, space);
}

PyObject *folded(PyObject *module, PyObject *arguments)
{
    Py_buffer matrices, source, out;
    Map map;
    count before, after;
    if (!PyArg_ParseTuple(arguments, "y*(ppp)y*w*(nnn)", &matrices, &map.from_nodes, &map.to_nodes,
                          &map.swaps, &source, &out, &before, &map.size, &after))
        return NULL;
    map.evens = (map.size + 1) / 2;
    const count padded = (map.evens + 7) / 8 * 8, size = map.size < 8 ? -1 : before * map.size * after;
    if (have_sizes(3, &matrices, 2 * padded * map.evens, &source, size, &out, size)) {
        map.to_even = matrices.buf, map.to_odd = map.to_even + padded * map.evens;
        map.source = source.buf, map.out = out.buf, map.before = before, map.after = after;
        in_parallel(IS_WIDE ? widely : narrowly, &map, strips_of(before, after, BLOCK), size,
                    2 * BLOCK * padded + 8);
    }
    return released(3, &matrices, &source, &out);
}
