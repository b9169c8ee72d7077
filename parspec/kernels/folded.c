/* The product of a mirror-symmetric matrix with every line of an array; see grid/lines.py.
 *
 * Folding halves the flops, but as separate passes over memory around two small BLAS calls it
 * gives most of that back. Here a block of lines is folded into the cache, multiplied in
 * registers, and unfolded on its way out.
 */
#define NARROW
#include "lanes.h"

enum { BLOCK = 32 }; /* lines folded at a time */

typedef struct {
    count size, evens;        /* nodes on a line, and how many even parts they have */
    int from_nodes, to_nodes; /* otherwise modes: the even ones, then the odd */
    int swaps;                /* whether it turns each parity into the other */
    /* What gives the even and the odd part, indexed [row / 8][column][row % 8], zero-padded. */
    const double *to_even, *to_odd;
    const double *source;
    double *out, *even, *odd; /* the last two hold the folded block */
    count before, after;
} Map;

/* sums[m][0..7] = Σ_k a[m * a_row + k * a_step] * b[k][0..7], for m < 4 */
INLINE void tile(count depth, const double *a, count a_row, count a_step, const double *b, vec sums[4][2])
{
    for (int m = 0; m < 4; m++) sums[m][0] = sums[m][1] = all(0);
#pragma GCC unroll 4
    for (count k = 0; k < depth; k++)
        for (int m = 0; m < 4; m++)
            for (int v = 0; v < 2; v++)
                sums[m][v] += a[m * a_row + k * a_step] * *(const stored *)(b + 8 * k + 4 * v);
}

/* Two such tiles. The registers of AVX-512 hold both at once, which hides the latency of the sums. */
INLINE void tiles(count depth, const double *a, const double *other_a, count a_row, count a_step,
                  const double *b, const double *other_b, vec sums[4][2], vec other_sums[4][2])
{
#ifdef WIDE
    typedef double eight __attribute__((vector_size(64), aligned(8), may_alias));
    eight one[4] = {0}, other[4] = {0};
#pragma GCC unroll 4
    for (count k = 0; k < depth; k++)
        for (int m = 0; m < 4; m++) {
            one[m] += a[m * a_row + k * a_step] * *(const eight *)(b + 8 * k);
            other[m] += other_a[m * a_row + k * a_step] * *(const eight *)(other_b + 8 * k);
        }
    for (int m = 0; m < 4; m++) *(eight *)sums[m] = one[m], *(eight *)other_sums[m] = other[m];
#else
    tile(depth, a, a_row, a_step, b, sums);
    tile(depth, other_a, a_row, a_step, other_b, other_sums);
#endif
}

INLINE vec reversed(vec v) { return (vec){v[3], v[2], v[1], v[0]}; }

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
            const vec a = load(source + i * stride + j, width - j);
            const vec b = partner < n ? load(source + partner * stride + j, width - j) : (vec){0};
            const count place = (j / 8 * evens + i) * 8 + j % 8;
            *(stored *)(map.even + place) = map.from_nodes ? a + b : a;
            *(stored *)(map.odd + place) = map.from_nodes ? a - b : b;
        }
    }
    for (count i = 0; i < evens; i += 4)
        for (count j = 0; j < width; j += 8) {
            vec even[4][2], odd[4][2];
            const count rows = i / 8 * 8 * evens + i % 8;
            tiles(evens, map.to_even + rows, map.to_odd + rows, 1, 8,
                  for_even + j * evens, for_odd + j * evens, even, odd);
            for (int m = 0; m < 4; m++) {
                if (i + m >= evens) break;
                const count partner = map.to_nodes ? n - 1 - i - m : evens + i + m;
                for (int v = 0; v < 2; v++) {
                    const vec e = even[m][v], o = odd[m][v];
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
            const vec a = load(line + i, 4);
            const vec b = map.from_nodes ? reversed(load(line + n - 4 - i, 4))
                                          : load(line + evens + i, n - evens - i);
            *(stored *)(map.even + j * pitch + i) = map.from_nodes ? a + b : a;
            *(stored *)(map.odd + j * pitch + i) = map.from_nodes ? a - b : b;
        }
    }
    for (count i = 0; i < evens; i += 8)
        for (count j = 0; j < height; j += 4) {
            vec even[4][2], odd[4][2];
            tiles(evens, for_even + j * pitch, for_odd + j * pitch, pitch, 1,
                  map.to_even + i * evens, map.to_odd + i * evens, even, odd);
            for (int m = 0; m < 4; m++) {
                if (j + m >= height) break;
                double *line = out + (j + m) * n;
                for (int v = 0; v < 2; v++) {
                    const vec e = even[m][v], o = odd[m][v];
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
static TUNED void multiply(const Job *job, double *const *data, count first, count end, double *space)
{
    Map map = *(const Map *)job->own;
    const count padded = (map.evens + 7) / 8 * 8;
    map.to_even = data[0], map.to_odd = data[0] + padded * map.evens;
    map.source = data[1], map.out = data[2];
    map.even = space, map.odd = space + BLOCK * padded + 8;
    if (!map.from_nodes) some_blocks(map, 0, 1, first, end);
    else if (!map.to_nodes) some_blocks(map, 1, 0, first, end);
    else some_blocks(map, 1, 1, first, end);
}

PyObject *folded(PyObject *module, PyObject *arguments)
{
    PyObject *matrices, *source, *out;
    Job *job = new_job(multiply);
    Map *map = (Map *)job->own;
    if (!PyArg_ParseTuple(arguments, "O(ppp)OO(nnn)", &matrices, &map->from_nodes, &map->to_nodes,
                          &map->swaps, &source, &out, &map->before, &map->size, &map->after))
        return NULL;
    map->evens = (map->size + 1) / 2;
    const count padded = (map->evens + 7) / 8 * 8;
    over_strips(job, map->before, map->size, map->after, BLOCK, 1);
    job->space = 2 * BLOCK * padded + 8;
    take(job, matrices, 2 * padded * map->evens, READ);
    take(job, source, map->size < 8 ? -1 : job->values, READ), take(job, out, job->values, WRITTEN);
    return submit(job);
}
