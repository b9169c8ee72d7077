"""Nested dissection of the grid: an order for LU factors, and their size. Starts no MPI.

A box of elements is cut in two along an edge. Both halves are eliminated, and then the nodes on the
cut. An element's inner nodes are thus eliminated first, which is static condensation.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.case.domain import Domain

#: For each axis: the elements of a box, and whether it has a neighbour below, and one above.
_Box = tuple[tuple[int, bool, bool], ...]


class Factors(NamedTuple):
    """For one field. With n fields, there are n² times the entries, and n³ times the flops."""

    entries: float
    flops: float


def _cut(counts: list[int], degrees: tuple[int, ...]) -> int | None:
    """The axis across which the cut has the fewest nodes."""
    axes = [a for a, count in enumerate(counts) if count > 1]
    return max(axes, key=lambda a: counts[a] * degrees[a], default=None)


def elimination_order(domain: Domain) -> Array:
    """Indexed [z, y, x], where 2e + 1 stands for the inside of element e, and 2e for its lower
    edge.
    """
    order = np.zeros([2 * count + 1 for count in domain.elements], int)
    turn = 0

    def number(ends: list[tuple[int, int]]) -> None:
        nonlocal turn
        last = zip(ends, domain.elements, strict=True)
        own = [slice(2 * low + (low > 0), 2 * high + (high == n)) for (low, high), n in last]
        if (a := _cut([high - low for low, high in ends], domain.degrees)) is not None:
            (low, high), middle = ends[a], sum(ends[a]) // 2
            for half in ((low, middle), (middle, high)):
                number([*ends[:a], half, *ends[a + 1 :]])
            own[a] = slice(2 * middle, 2 * middle + 1)
        order[tuple(own)], turn = turn, turn + 1

    number([(0, count) for count in domain.elements])
    return order.T


def factors_of(domain: Domain) -> Factors:
    """If every node of an element is coupled with every other, as it soon is in the factors."""
    box = tuple((count, False, False) for count in domain.elements)
    return _factors(box, domain.degrees, domain.periodic)


@lru_cache(maxsize=1024)
def _factors(box: _Box, degrees: tuple[int, ...], periodic: tuple[bool, ...]) -> Factors:
    lengths = [
        own[0] * n + (not wraps) for own, n, wraps in zip(box, degrees, periodic, strict=True)
    ]
    inner = [length - below - above for length, (_, below, above) in zip(lengths, box, strict=True)]
    own, border, halves = math.prod(inner), math.prod(lengths) - math.prod(inner), []
    if (a := _cut([count for count, *_ in box], degrees)) is not None:
        (count, below, above), own = box[a], own // inner[a]
        for half in ((count // 2, below, True), (count - count // 2, True, above)):
            halves.append(_factors((*box[:a], half, *box[a + 1 :]), degrees, periodic))
    front = Factors(own * (own + 2.0 * border), 2 * own * (own**2 / 3 + border * (own + border)))
    return Factors(*map(sum, zip(front, *halves, strict=True)))
