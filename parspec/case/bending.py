"""Makes square holes round, by a map that bends the elements beside them.

A circle of radius R leaves out the square that is inscribed in it. With s running from −1 to 1
along each of its sides, a point of the square goes to

    centre + √2 R (sin(π s₀/4) cos(π s₁/4), cos(π s₀/4) sin(π s₁/4))

which puts the sides on the circle at equal angles. That displacement falls linearly to zero on the
way to the next edges. It adds to the case's own map, and to those of the other circles.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, BOX_AXES, Array, Box
from parspec.case.holes import Circle, Holes
from parspec.case.mapping import Map
from parspec.formulas.discontinuities import NEAR_EDGE, places_of, shortest
from parspec.formulas.expression import ONE, Formula, call, substituted

#: The bent elements end this many radii from the centre, so that they are about square.
REACH = 1.75
#: They end on another edge instead, if that is no more than this factor further or nearer.
_SNAP = 1.4
#: They end on a jump of the data, which so stays straight, if that lies beyond so many radii.
_CLEAR = 1.05
#: Points along each axis of a cell at which the bent map is tried.
_SAMPLES = 9

#: The two ends along x, and along y.
Rectangle = tuple[tuple[float, float], ...]


class Square(NamedTuple):
    """What a circle leaves out of the box."""

    circle: Circle
    middle: Array
    halves: Array
    #: The rotation, or reflection, that the case's own map makes there.
    turn: Array

    @property
    def rectangle(self) -> Rectangle:
        ends = shortest(np.array([self.middle - self.halves, self.middle + self.halves]).ravel(), 0)
        return tuple(map(tuple, ends.reshape(2, 2).T.tolist()))


def square_of(circle: Circle, box: Box, base: Map | None) -> Square | None:
    """None if the map does not reach its centre."""
    half = circle.radius / math.sqrt(2)
    if not base:
        return Square(circle, np.array(circle.centre), np.full(2, half), np.eye(2))
    height = base(np.mean(box, axis=1)[:, None])[2:, 0]
    place, is_inside = base.inverse(np.c_[[*circle.centre, *height]])
    slopes = np.array([base.values(row[:2], place)[:, 0] for row in base.slopes[:2]])
    left, _, right = np.linalg.svd(slopes)
    square = Square(circle, place[:2, 0], half / np.linalg.norm(slopes, axis=0), left @ right)
    return square if is_inside.all() else None


def zone_of(
    square: Square,
    box: Box,
    others: Sequence[Rectangle],
    edges: Sequence[Sequence[float]],
    base: Map | None,
) -> Rectangle:
    """Where its displacement ends: short of the `others`, and if it can on one of the `edges`."""
    own, wanted = np.array(square.rectangle), (REACH * math.sqrt(2) - 1) * square.halves
    rooms = np.maximum((np.array(box[:2]) - own) * (-1, 1), 0)
    # Each rectangle's distance from each side. It is negative unless that lies beyond the side.
    gaps = [(np.array(other)[:, ::-1] - own) * (-1, 1) for other in others]
    for gap in sorted(gaps, key=lambda gap: np.sum(gap >= 0)):
        beyond = np.argwhere(gap >= 0).tolist()
        # Without a map the square's corners stay in place, and so does all that lies across them.
        if len(beyond) == 1 or (
            base and beyond and np.all(gap < np.minimum(rooms, _SNAP * wanted[:, None]))
        ):
            a, side = max(beyond, key=lambda end: gap[tuple(end)] / wanted[end[0]])
            rooms[a, side] = min(rooms[a, side], gap[a, side])

    def end(a: int, side: int) -> float:
        way, start = 2 * side - 1, float(own[a, side])
        depths = {way * (edge - start): edge for edge in (*edges[a], *box[a])}
        if rooms[a, side] < _SNAP * wanted[a]:
            return depths[min(depths, key=lambda d: abs(d - rooms[a, side]))]
        near = [depth for depth in depths if 1 / _SNAP < depth / wanted[a] < _SNAP]
        return depths[max(near)] if near else float(f"{start + way * wanted[a]:.14g}")

    return tuple((end(a, 0), end(a, 1)) for a in range(2))


def _polygon(a: int, corners: Mapping[float, float]) -> Formula:
    """Of one coordinate. It is constant beyond its first corner and its last."""
    knots, values = np.array(sorted(corners.items())).T
    rises = np.concatenate([[0], np.diff(values) / np.diff(knots), [0]])
    along = (Formula(AXES[a]),)
    slope = Formula(
        "bend", None, lambda at: rises[np.searchsorted(knots, at)], along, jumps=(knots,)
    )
    return Formula(
        "bend", None, lambda at: np.interp(at, knots, values), along, rule=lambda _, d: slope * d[0]
    )


class Bent(Map):
    def __init__(
        self,
        base: Map | None,
        box: Box,
        periodic: Sequence[bool],
        zones: Sequence[tuple[Square, Rectangle]],
    ) -> None:
        #: The case's own map.
        self.base, self.squares = base, [square for square, _ in zones]
        self._plain = plain = base.components if base else tuple(map(Formula, AXES[: len(box)]))
        self._zones, components = zones, list(plain)
        for square, zone in zones:
            for c, shift in enumerate(self._displacement(plain, box, square, zone)):
                components[c] += shift
        super().__init__(components, box, periodic)

    @staticmethod
    def _displacement(
        plain: Sequence[Formula], box: Box, square: Square, zone: Rectangle
    ) -> Iterator[Formula]:
        share, nearest, sines, cosines = ONE, dict[str, Formula](), [], []
        for a, (ends, outer) in enumerate(zip(square.rectangle, zone, strict=True)):
            # No corner may lie on a wall, where its slope could be that of the outside.
            beyond = [2 * end - inner for end, inner in zip(outer, ends, strict=True)]
            falls = {
                far if end in box[a] else end: -1.0 * (end in box[a])
                for end, far, inner in zip(outer, beyond, ends, strict=True)
                if box[a][0] < inner < box[a][1]
            }
            share *= _polygon(a, falls | dict.fromkeys(ends, 1.0))
            nearest[AXES[a]] = _polygon(a, dict(zip(ends, ends, strict=True)))
            angle = _polygon(a, dict(zip(ends, (-math.pi / 4, math.pi / 4), strict=True)))
            sines.append(call("sin", np.sin, angle))
            cosines.append(call("cos", np.cos, angle))
        disc = sines[0] * cosines[1], cosines[0] * sines[1]
        for c, row in enumerate((math.sqrt(2) * square.circle.radius * square.turn).tolist()):
            wall = row[0] * disc[0] + row[1] * disc[1] + square.circle.centre[c]
            yield share * (wall - substituted(plain[c], lambda n: nearest.get(n) or Formula(n)))

    def jumps_in_the_way(self, formulas: Iterable[Formula]) -> list[Rectangle]:
        """The straight lines on which they jump, that pass a circle through its bent elements."""
        unbent = dict(zip(AXES, self._plain, strict=False))
        unbent |= dict(zip(BOX_AXES, map(Formula, AXES), strict=True))
        found = []
        for formula in formulas:
            plain = substituted(self.named(formula), lambda n: unbent.get(n) or Formula(n))
            flat = (own for own in places_of(plain, self.box) if own.is_flat and own.axis < 2)
            for (a, points, _), (square, zone) in product(flat, self._zones):
                clear = _CLEAR * math.sqrt(2) * square.halves[a]
                found += [
                    (*zone[:a], (at, at), *zone[a + 1 :])
                    for at in points[AXES[a]].tolist()
                    if zone[a][0] < at < zone[a][1] and abs(at - square.middle[a]) > clear
                ]
        return found

    def smooth_parts(self) -> Iterator[Formula]:
        """The arcs are smooth within each element."""
        return self.base.smooth_parts() if self.base else iter(())

    def thinnest(self, holes: Holes) -> tuple[float, Array]:
        """The least part of its volume that bending leaves to a place of the domain, and where."""
        parts = np.linspace(NEAR_EDGE**0.5, 1 - NEAR_EDGE**0.5, _SAMPLES)
        lines = [(np.c_[list(e[:-1])] + np.outer(np.diff(e), parts)).ravel() for e in holes.edges]
        points = [line.reshape(-1, *[1] * a) for a, line in enumerate(lines)]
        own, plain = self.values(
            [self.determinant, self.base.determinant if self.base else ONE], points
        )
        ratios = np.where(holes.at(points), np.inf, own / plain)
        index = np.unravel_index(np.argmin(ratios), ratios.shape)[::-1]
        return float(ratios.min()), np.array(
            [line[k] for line, k in zip(lines, index, strict=True)]
        )
