"""Which planes each rank owns. Starts no MPI.

Consecutive ranks form groups, each of which owns whole elements of the last axis. Work within
elements then needs no rank of another group. With few ranks a group is one rank, and with one
element there is one group.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from parspec.case.domain import Domain

#: On a cluster's network, transposing a plane for a step takes about as long as computing it.
_TRANSPOSES = 1.0
#: Of an element or a group, on a line: the coupling of its ends, their row sums, and their loads.
ENTRIES, LOADS = 5, 2


def share(count: int, ranks: int, rank: int) -> slice:
    """The items that `rank` owns. The first ranks own one more than the others."""
    size, extra = divmod(count, ranks)
    start = rank * size + min(rank, extra)
    return slice(start, start + size + (rank < extra))


def shares(count: int, ranks: int) -> list[slice]:
    return [share(count, ranks, rank) for rank in range(ranks)]


def size_of(items: slice) -> int:
    return int(items.stop - items.start)


def shifted(items: slice, by: int) -> slice:
    return slice(items.start + by, items.stop + by)


class Group(NamedTuple):
    ranks: range
    elements: slice
    planes: slice


class Layout(NamedTuple):
    groups: list[Group]
    #: For each rank, its planes and the place of its group.
    slabs: list[slice]
    group_of: list[int]


def _groups(planes: int, elements: int, ranks: int, count: int) -> list[Group]:
    block, pairs = (
        planes // elements,
        zip(shares(ranks, count), shares(elements, count), strict=True),
    )
    return [
        Group(range(r.start, r.stop), e, slice(e.start * block, e.stop * block)) for r, e in pairs
    ]


def _pace(groups: list[Group]) -> float:
    """The time of the slowest rank, in that of one plane."""
    sizes = {(size_of(group.planes), len(group.ranks)) for group in groups}
    if any(planes < ranks for planes, ranks in sizes):
        return math.inf
    return max(math.ceil(n / ranks) * (1 + _TRANSPOSES * (1 - 1 / ranks)) for n, ranks in sizes)


@lru_cache(maxsize=16)
def _layout(planes: int, elements: int, ranks: int) -> Layout:
    counts = range(min(elements, ranks), 0, -1)
    options = [_groups(planes, elements, ranks, count) for count in counts]
    groups = min(options, key=_pace) if ranks <= planes else options[-1]
    slabs = [
        shifted(own, group.planes.start)
        for group in groups
        for own in shares(size_of(group.planes), len(group.ranks))
    ]
    return Layout(groups, slabs, [k for k, group in enumerate(groups) for _ in group.ranks])


def layout_of(domain: Domain, ranks: int) -> Layout:
    """The fastest, and of those that are as fast the one with the most groups."""
    return _layout(domain.nodes[-1], domain.elements[-1], ranks)
