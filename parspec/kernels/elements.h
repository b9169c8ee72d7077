/* Jobs on arrays [before][element][node][after], whose items are one element of a strip each. */
#include "lanes.h"

typedef struct { count before, elements, block, after; } Shape;

/* Along a strided axis the strips of an element follow one another, so that few rows stream at
 * once. Along a contiguous one the elements of a strip do. */
typedef struct { count before, element, after; } Item;

static inline void over_elements(Job *job, Shape shape)
{
    if (shape.after == 1) over_strips(job, shape.before, shape.elements * shape.block, 1, LINES, shape.elements);
    else over_strips(job, shape.before * shape.elements, shape.block, shape.after, LINES, 1);
    job->space = 2 * LINES * shape.block, job->fetches = 1;
}

static inline Item item_at(Shape shape, count index)
{
    const count in_row = strips_of(1, shape.after, LINES), row = index / in_row;
    const count before = row / shape.elements * (shape.after == 1 ? LINES : 1);
    return (Item){before, row % shape.elements, index % in_row * LINES};
}

static inline Item next_item(Shape shape, Item item)
{
    if ((item.after += LINES) < shape.after) return item;
    if (item.element + 1 < shape.elements) return (Item){item.before, item.element + 1, 0};
    return (Item){item.before + (shape.after == 1 ? LINES : 1), 0, 0};
}

static inline Strip strip_of(Shape shape, Item item)
{
    const count start = (item.before * shape.elements + item.element) * shape.block * shape.after + item.after;
    if (shape.after == 1) return (Strip){start, 1, shape.elements * shape.block, shape.before - item.before};
    return (Strip){start, shape.after, 1, shape.after - item.after};
}
