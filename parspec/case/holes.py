"""Holes: the parts of the box that are left out. Each is made of whole cells of a tensor grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value

#: A point in a hole counts as lying on its wall within the last of these parts of the box, as one
#: that is typed to six digits does. It is moved by the least that takes it out.
_NUDGES = (1e-12, 1e-9, 1e-7, 1e-5)


class Circle(NamedTuple):
    """In real coordinates. In 3D it is a cylinder along z."""

    centre: tuple[float, ...]
    radius: float


class Corner(NamedTuple):
    """Where the domain turns round a block, and its fields are singular. In 3D it is a line."""

    axes: tuple[int, int]
    place: tuple[float, float]
    #: The shortest side of the cells that meet there.
    size: float


def middles(edges: Sequence[Sequence[float]]) -> list[Array]:
    """Of the cells between some edges, shaped to broadcast over an array indexed [z, y, x]."""
    return [(np.add(own[1:], own[:-1]) / 2).reshape(-1, *[1] * a) for a, own in enumerate(edges)]


def windows(cells: Array, a: int, b: int) -> list[Array]:
    """The four cells round each inner corner in the plane of two axes. The first and the last lie
    across it from each other.
    """
    lines, ends = np.moveaxis(cells, (-1 - a, -1 - b), (0, 1)), (slice(-1), slice(1, None))
    return [lines[one, other] for one, other in product(ends, ends)]


@dataclass(frozen=True, eq=False)
class Holes:
    names: tuple[str, ...]
    #: For each axis, the ends of the cells, from wall to wall. All are edges of elements.
    edges: tuple[tuple[float, ...], ...]
    #: Indexed [z, y, x]: 0 in the domain, and else the hole's number, from 1.
    cells: Array
    #: Those that `bending.py` makes round. In the box, each is a square.
    circles: Mapping[str, Circle] = field(default_factory=dict)

    def at(self, points: Sequence[Value]) -> Array:
        """The value of `cells` at points of the box. One on an edge belongs to the cell below."""
        pairs = zip(self.edges, points, strict=True)
        return self.cells[tuple(np.searchsorted(own[1:-1], at) for own, at in pairs)[::-1]]

    def outside(self, points: Array) -> tuple[Array, Array]:
        """For points indexed [axis, point]: the same, with those on a wall moved just into the
        domain; and `at` for these.
        """
        points, labels = np.array(points, float), self.at(list(points))
        low, high = np.array([(own[0], own[-1]) for own in self.edges]).T[:, :, None]
        for part, way in product(_NUDGES, product((0, 1, -1), repeat=len(points))):
            inside = np.flatnonzero(labels)
            moved = np.clip(points[:, inside] + part * (high - low) * np.c_[list(way)], low, high)
            is_out = self.at(list(moved)) == 0
            points[:, inside[is_out]], labels[inside[is_out]] = moved[:, is_out], 0
        return points, labels

    def planes(self) -> Iterator[tuple[int, int, str, int]]:
        """The flat pieces of the walls: the axis, the side of the domain that each bounds, its
        hole, and its place in `edges`.
        """
        for number, name in enumerate(self.names, 1):
            for a, side in product(range(self.cells.ndim), (0, 1)):
                lines = np.moveaxis(self.cells, -1 - a, 0)
                hole, beside = (lines[1:], lines[:-1]) if side else (lines[:-1], lines[1:])
                is_wall = ((hole == number) & (beside == 0)).any(axis=tuple(range(1, lines.ndim)))
                yield from ((a, side, name, int(k) + 1) for k in np.flatnonzero(is_wall))

    @property
    def blocks(self) -> Array:
        """Which cells belong to holes that are not round."""
        return np.array([False, *(name not in self.circles for name in self.names)])[self.cells]

    def corners(self) -> Iterator[Corner]:
        for a, b in combinations(range(self.cells.ndim), 2):
            lone = (sum(windows(self.cells > 0, a, b)) == 1) & (sum(windows(self.blocks, a, b)) > 0)
            for i, j in {(int(i), int(j)) for i, j, *_ in np.argwhere(lone)}:
                first, second = self.edges[a][i : i + 3], self.edges[b][j : j + 3]
                yield Corner((a, b), (first[1], second[1]), float(np.diff([first, second]).min()))
