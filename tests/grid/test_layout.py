"""Which planes each rank owns, and the numbers that all ranks must share."""

import math
import random

import pytest
from support import any_ranks

from parspec.case.domain import Domain
from parspec.grid.layout import layout_of, size_of
from parspec.parallel import portable
from parspec.parallel.reductions import Reductions


def layout(elements, degree, ranks):
    edges = tuple(k / elements for k in range(1, elements))
    return layout_of(Domain(((0, 1), (0, 1)), (2, degree), (False, False), ((), edges)), ranks)


@pytest.mark.parametrize(("elements", "degree"), [(1, 9), (3, 2), (7, 4), (8, 15)])
def test_groups_own_whole_elements_and_each_rank_a_plane(elements, degree):
    planes = range(elements * (degree + 1))
    for ranks in range(1, len(planes) + 1):
        found = layout(elements, degree, ranks)
        assert [plane for slab in found.slabs for plane in planes[slab]] == list(planes)
        assert len(found.slabs) == ranks and min(map(size_of, found.slabs)) > 0
        for group in found.groups:
            ends = found.slabs[group.ranks[0]].start, found.slabs[group.ranks[-1]].stop
            assert ends == (group.elements.start * (degree + 1), group.elements.stop * (degree + 1))


@pytest.mark.parametrize(("ranks", "groups"), [(3, 3), (5, 5), (8, 8), (16, 8), (128, 8)])
def test_few_ranks_transpose_nothing(ranks, groups):
    assert len(layout(8, 15, ranks).groups) == groups


@any_ranks
def test_sums_and_maxima_share_a_message(comm):
    reductions, rank = Reductions(comm), float(comm.rank)
    sums, maxima = reductions.total([1.0, rank, 2.0]), reductions.largest([-rank])
    later = reductions.largest([rank, -math.inf])
    reductions.settle()
    assert sums == [comm.size, comm.size * (comm.size - 1) / 2, 2 * comm.size]
    assert (maxima, later) == ([0], [comm.size - 1, -math.inf])


def test_portable_roots():
    draw = random.Random(0)
    for value in [1.0, 1 + 1e-9, *(10 ** draw.uniform(-300, 300) for _ in range(200))]:
        for order in (2, 3, 4):
            assert portable.root(value, order) ** order == pytest.approx(value, rel=1e-14, abs=0)
