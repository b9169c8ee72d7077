"""Spreads a line or a polygon over the nodes beside it, so that it needs no elements of its own.

Each node has a tent ψ, which is 1 there and falls to 0 at its neighbours in the element. The tents
sum to 1, and the integral of each is its node's weight. A node's density is then ∫ ψ over the line
or the polygon, divided by that weight. So lengths and areas are exact, and so is a line that runs
along an edge. The polynomials themselves would give some nodes a negative share, and a river's bed
a negative conductance there.
"""

import math
from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np

from parspec.arrays import Array
from parspec.case.mapping import Inverse
from parspec.case.schema import Place, Source
from parspec.errors import InputError
from parspec.formulas.expression import ONE, Formula
from parspec.grid.axis import Axis
from parspec.grid.grid import Grid
from parspec.physics.coefficient import tabulated

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
#: On a map, a line is straight in the box over this part of the domain, and a polygon is sampled in
#: so many cells along each axis between two nodes.
_STRAIGHT, _SAMPLES = 2e-3, 6
#: A cell on its border takes a Fibonacci lattice, no two of whose points share a row or a column.
_LATTICE = 233, 144


class Tents:
    """From one node to the next, a tent rises as a blend of s with s³ or with 1 − (1 − s)³."""

    def __init__(self, axis: Axis) -> None:
        self.size, (self.low, self.high) = axis.size, axis.bounds
        nodes = axis.nodes.reshape(axis.elements, -1)
        first = np.arange(axis.size).reshape(nodes.shape)
        if axis.periodic:
            self.starts, self.left, self._bends = axis.nodes, first[0], np.zeros(axis.size)
        else:
            self.starts, self.left = nodes[:, :-1].ravel(), first[:, :-1].ravel()
            weights = axis.weights.reshape(nodes.shape)
            borders = nodes[:, :1] + np.cumsum(weights, axis=1)[:, :-1]
            parts = ((nodes[:, 1:] - borders) / np.diff(nodes)).ravel()
            # The weights round an axis are no lengths.
            self._bends = (4 * parts - 2) * (axis.pole is None)
        self.lengths = np.diff(self.starts, append=self.high)
        self._right = (self.left + 1) % self.size
        self.weights = self.up_to(np.array([self.high]))[0]

    def _place(self, points: Array) -> tuple[Array, Array]:
        k = np.searchsorted(self.starts, points, "right").clip(1) - 1
        return k, ((points - self.starts[k]) / self.lengths[k]).clip(0, 1)

    def at(self, points: Array) -> list[tuple[Array, Array]]:
        """The two nodes whose tents reach each point, with their values."""
        k, s = self._place(points)
        rise = s + self._bends[k] * s * (1 - s) * np.where(self._bends[k] > 0, 2 - s, 1 + s)
        return [(self.left[k], 1 - rise), (self._right[k], rise)]

    def up_to(self, points: Array) -> Array:
        """The integral of each tent, indexed [point, node]."""
        s = ((points[:, None] - self.starts) / self.lengths).clip(0, 1)
        more = np.where(self._bends > 0, (1 - s / 2) ** 2, (2 - s**2) / 4)
        rise, found = s**2 * (1 / 2 + self._bends * more), np.zeros((len(s), self.size))
        found[:, self.left] += self.lengths * (s - rise)
        found[:, self._right] += self.lengths * rise
        return found


def _quadrature(tents: list[Tents], start: Array, stop: Array) -> tuple[Array, Array]:
    """Of a segment, between its crossings of the grid's lines: points, and their parts of it."""
    cuts = [np.array([0.0, 1.0])]
    for own, a, b in zip(tents, start, stop, strict=True):
        lines = np.append(own.starts, own.high)
        cuts += [(lines[(lines - a) * (lines - b) < 0] - a) / (b - a)]
    ends = np.unique(np.concatenate(cuts))
    halves = np.diff(ends)[:, None] / 2
    parts = (ends[:-1, None] + halves * (1 + _POINTS)).ravel()
    return start + np.outer(parts, stop - start), (halves * _WEIGHTS).ravel()


def _segments(grid: Grid, line: Array) -> Iterator[tuple[Array, Array, float]]:
    """Their ends in the box, and their real lengths. In 3D, a line in plan lies on the top."""
    domain, width = grid.domain, line.shape[1]
    top = np.full(grid.dimension - width, domain.bounds[-1][1])
    for start, stop in pairwise(line):
        length = float(np.linalg.norm(stop - start))
        if not domain.map:
            yield np.append(start, top), np.append(stop, top), length
            continue
        count = 1 + math.ceil(length / (_STRAIGHT * grid.longest_side))
        places, inside = _in_box(grid, np.linspace(start, stop, count + 1))
        for k in np.flatnonzero(inside[1:] & inside[:-1]):
            is_seam = abs(places[k + 1] - places[k]) > np.ptp(domain.bounds, axis=1) / 2
            yield places[k], np.where(is_seam, places[k], places[k + 1]), length / count


def _in_box(grid: Grid, points: Array) -> tuple[Array, Array]:
    own, bounds = grid.domain.map, grid.domain.bounds
    assert own
    if points.shape[1] == grid.dimension:
        places, inside = own.inverse(points.T)
        return places.T, inside

    def on_top(places: Array) -> Array:
        return np.vstack([places, np.full(places.shape[1], bounds[-1][1])])

    inverse = Inverse(
        lambda at: np.array(own(on_top(at)))[:2], bounds[:2], grid.domain.periodic[:2]
    )
    places, inside = inverse(points.T)
    return on_top(places).T, inside


def _of_lines(grid: Grid, tents: list[Tents], lines: list[Array]) -> Array:
    (low, high), sums = np.transpose(grid.domain.bounds), np.zeros(grid.shape)
    for start, stop, length in (own for line in lines for own in _segments(grid, line)):
        points, parts = _quadrature(tents, start, stop)
        near = 1e-12 * (high - low) + 4 * np.spacing(np.maximum(-low, high))
        parts = length * parts * np.all((low - near <= points) & (points <= high + near), axis=1)
        if grid.domain.axisymmetric:
            parts *= 2 * math.pi * (grid.domain.map(points.T) if grid.domain.map else points.T)[0]
        for corner in product(*(own.at(x) for own, x in zip(tents, points.T, strict=True))):
            (plane, *others), values = zip(*corner[::-1], strict=True)
            plane, shares = plane - grid.planes.start, parts * math.prod(values)
            is_here = (plane >= 0) & (plane < grid.shape[0])
            np.add.at(sums, tuple(own[is_here] for own in (plane, *others)), shares[is_here])
    whole = np.zeros(grid.shape) + grid.weights
    return np.divide(sums, whole, out=0 * sums, where=whole > 0)


def _of_rings(tents: list[Tents], rings: list[Array]) -> Array:
    """By Green's theorem,  ∫∫ ψ_i(x) ψ_j(y) = ∮ (∫ ψ_i dx) ψ_j dy.  It is indexed [y, x]."""
    (across, up), sums = tents, np.zeros((tents[1].size, tents[0].size))
    for start, stop in (own for ring in rings for own in pairwise(ring)):
        points, parts = _quadrature(tents, start, stop)
        parts *= (stop - start)[1] * ((up.low <= points[:, 1]) & (points[:, 1] <= up.high))
        integrals = across.up_to(points[:, 0])
        for rows, values in up.at(points[:, 1]):
            np.add.at(sums, rows, (parts * values)[:, None] * integrals)
    return sums / np.outer(up.weights, across.weights)


def _sampled(grid: Grid, tents: list[Tents], rings: list[Array]) -> Array:
    """The same on a map. In 3D the top of the box counts."""
    from matplotlib.path import Path  # slow to import

    bent, parts = grid.domain.map, np.arange(_SAMPLES) / _SAMPLES
    assert bent

    def covered(across: Array, up: Array) -> Array:
        top = np.full(across.shape, grid.domain.bounds[-1][1])
        points, winding = bent([across, up, top][: grid.dimension])[:2].reshape(2, -1).T, 0.0
        for ring in rings:
            x, y = (ring - ring[0]).T
            winding += np.sign(x[:-1] @ y[1:] - x[1:] @ y[:-1]) * Path(ring).contains_points(points)
        return np.clip(winding, 0, 1).reshape(across.shape)

    ends = [np.append(t.starts[:, None] + np.outer(t.lengths, parts), t.high) for t in tents]
    corners = covered(*np.meshgrid(*ends))
    cells = (corners[1:, 1:] + corners[1:, :-1] + corners[:-1, 1:] + corners[:-1, :-1]) / 4
    rows, columns = np.nonzero(cells % 1)
    (count, turn), (widths, heights) = _LATTICE, map(np.diff, ends)
    across, up = ((np.arange(count) * own % count + 0.5) / count for own in (1, turn))
    cells[rows, columns] = covered(
        ends[0][columns, None] + np.outer(widths[columns], across),
        ends[1][rows, None] + np.outer(heights[rows], up),
    ).mean(axis=1)
    means = [np.diff(t.up_to(own), axis=0) / t.weights for t, own in zip(tents, ends, strict=True)]
    return np.asarray(means[1].T @ cells @ means[0])


def _density(grid: Grid, place: Place) -> Array:
    """At each node: the length of line in a unit volume, or the part of it within the polygons."""
    tents = list(map(Tents, grid.axes))
    if place.is_line:
        return _of_lines(grid, tents, place.parts)
    plan = (
        _sampled(grid, tents[:2], place.parts)
        if grid.domain.map
        else _of_rings(tents[:2], place.parts)
    )
    plan = np.round(plan, 12).clip(0, 1)  # what cancels leaves no trace
    return np.zeros(grid.shape) + (plan[grid.planes] if grid.dimension == 2 else plan)


def footprint(grid: Grid, source: Source) -> Formula:
    """That density, as a formula for this grid's nodes."""
    if not source.place:
        return ONE
    if not grid.integral(density := _density(grid, source.place)) > 0:
        raise InputError(
            f"sources.{source.name} lies wholly outside the domain, in a hole or on the axis"
        )
    return tabulated(grid, f"sources.{source.name}", density)
