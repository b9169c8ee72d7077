"""The grid of a mapped domain. It alone knows the geometry.

With G = ∂x/∂ξ and J = |det G|, an equation in the real domain is one in the box in which

    a tensor λ is J G⁻¹ λ G⁻ᵀ,    a velocity u is the flux J G⁻¹ u,    and all else gains J.

So the solvers need no other operator. About an axis of revolution, J has the factor 2π r too.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Domain, Face
from parspec.grid.gather_scatter import GatherScatter
from parspec.grid.grid import Grid, Matrix
from parspec.grid.metric import levelled, metric_of
from parspec.grid.pointwise import Term, combine, is_zero, summed
from parspec.parallel.collective import agreed, total
from parspec.parallel.runtime import Comm


def make_grid(domain: Domain, comm: Comm) -> Grid:
    box = Grid(domain, comm)
    try:
        return MappedGrid(box) if domain.map else box
    except BaseException:
        box.close()
        raise


def _products(*terms: Term) -> list[Term]:
    return [term for term in terms if not any(map(is_zero, term))]


def _with_kinks(plain: GatherScatter, shares: Array) -> GatherScatter:
    """At a kink of the map, the two copies of a node weigh by their own J."""

    def average(fields: Array) -> Array:
        lower = plain.scatter(fields.copy())  # so that a continuous field stays as it is
        return np.add(lower, plain.average((fields - lower) * shares), out=fields)

    kinked = copy.copy(plain)
    vars(kinked)["average"] = average
    return kinked


class MappedGrid(Grid):
    def __init__(self, box: Grid) -> None:
        """It shares the box's slabs, buffers and messages."""
        vars(self).update(vars(box))
        self._box, self._axes = box, range(box.dimension)
        self._position, self._tangents, self._areas_of, self.jacobian, self.metric_noise = (
            metric_of(box)
        )
        self.inverse_jacobian = 1 / self.jacobian
        self.weights = box.weights * self.jacobian
        self.volume = agreed(self.comm, self.integral(1.0))
        self.sides = [
            agreed(self.comm, self.mean(self._length(own)) * axis.length)
            for own, axis in zip(self._tangents, self.axes, strict=True)
        ]
        self.shortest_side, self.longest_side = min(self.sides), max(self.sides)
        sizes = [self._length(own) for own in self._areas_of]
        self._unit_fluxes = agreed(self.comm, [box.mean(size) for size in sizes])
        self._stretch = {face: self._on_face(face, sizes[face.axis]) for face in self.domain.faces}
        shares = [self.face_sum(face, 1.0) for face in self.domain.faces]
        self._areas = dict(zip(self.domain.faces, total(self.comm, shares).tolist(), strict=True))
        self._thicknesses = {
            face: box.thickness(face) * self.on(face, self.jacobian) / stretch
            for face, stretch in self._stretch.items()
        }
        #: J G⁻¹ G⁻ᵀ, which is all that an isotropic tensor needs.
        self.metric = self._metric()
        if box.gather_scatter and not isinstance(self.jacobian, float):
            whole = np.zeros(self.shape) + self.jacobian
            shares = whole / box.gather_scatter.average(whole.copy())
            if self.largest(self.without_holes(abs(shares - 1))) > self.metric_noise:
                self.gather_scatter = _with_kinks(box.gather_scatter, shares)

    def _length(self, vector: Sequence[Value]) -> Value:
        return sum(part * part for part in vector) ** 0.5

    def _on_face(self, face: Face, value: Value) -> Value:
        own = self.on(face, value)
        (low,), (high,) = self.extremes([own])
        return float(low + high) / 2 if high - low <= 2 * self.metric_noise * high else own.copy()

    def _metric(self) -> Matrix:
        found, mean = {}, self._box.mean(self.inverse_jacobian)
        for a, b in combinations_with_replacement(self._axes, 2):
            pairs = zip(self._areas_of[a], self._areas_of[b], strict=True)
            entry = summed(_products(*((*pair, self.inverse_jacobian) for pair in pairs)))
            size = self._unit_fluxes[a] * self._unit_fluxes[b] * mean
            found[a, b] = levelled(self._box, entry, 4 * self.metric_noise * size)
        return {(a, b): entry for (a, b), entry in found.items() if a == b or not is_zero(entry)}

    def face_sum(self, face: Face, value: Value) -> float:
        return self._box.face_sum(face, value * self._stretch[face])

    def thickness(self, face: Face) -> Value:
        return self._thicknesses[face]

    @property
    def box(self) -> Grid:
        return self._box

    @property
    def position(self) -> Sequence[Array]:
        return self._position

    def boxed(self, value: Array) -> Array:
        return combine(np.empty(value.shape), [(value, self.jacobian)])

    def unboxed(self, field: Array) -> Array:
        return combine(field, [(field, self.inverse_jacobian)])

    def stretch(self, face: Face) -> Value:
        return self._stretch[face]

    def gradient(self, c: int, slope: Callable[[int], Array], out: Array | None = None) -> Array:
        used = (a for a, areas in enumerate(self._areas_of) if not is_zero(areas[c]))
        terms = self.gradient_terms(c, {a: (slope(a),) for a in used})
        return combine(np.empty(self.shape) if out is None else out, terms)

    def gradient_terms(self, c: int, slopes: Mapping[int, Term]) -> list[Term]:
        areas, inverse = self._areas_of, self.inverse_jacobian
        return _products(*((areas[a][c], inverse, *slope) for a, slope in slopes.items()))

    def box_slope(self, a: int, c: int) -> Value:
        return self._box_slopes[a][c]

    @cached_property
    def _box_slopes(self) -> list[list[Value]]:
        return [
            [summed(_products((n, self.inverse_jacobian))) for n in own] for own in self._areas_of
        ]

    def tangent(self, a: int) -> Sequence[Value]:
        return self._tangents[a]

    def normal(self, face: Face) -> Sequence[Value]:
        factor = face.normal / self._stretch[face]
        areas = self._areas_of[face.axis]
        return [0.0 if is_zero(part) else factor * self.on(face, part) for part in areas]

    def outward(self, face: Face, vector: Array) -> Array:
        pairs = zip(self.normal(face), vector, strict=True)
        return np.asarray(sum(n * self.on(face, part) for n, part in pairs))

    def flux_terms(self, vector: list[list[Term]]) -> list[list[Term]]:
        return [
            _products(*((areas[c], *term) for c in self._axes for term in vector[c]))
            for areas in self._areas_of
        ]

    def flux(self, velocity: Array) -> Array:
        found = np.empty(velocity.shape)
        with self.fused:
            for out, terms in zip(found, self.flux_terms([[(u,)] for u in velocity]), strict=True):
                combine(out, terms)
        return found

    def to_velocity(self, flux: Array) -> Array:
        """u = G F / J"""
        with self.fused, self.scratch(self.dimension - 1) as work:
            for c, out in enumerate((*work, flux[-1])):
                parts = ((flux[a], self._speeds[a][c]) for a in reversed(self._axes))
                combine(out, _products(*parts))
            for out, found in zip(flux, work, strict=False):
                combine(out, [(found,)])
        return self.without_holes(flux)

    @cached_property
    def _speeds(self) -> list[list[Value]]:
        return [
            [summed(_products((t, self.inverse_jacobian))) for t in own] for own in self._tangents
        ]

    def tensor(self, matrix: Matrix) -> Matrix:
        first = matrix[0, 0]
        if len(matrix) == self.dimension and all(
            own is first or (isinstance(own, float) and isinstance(first, float) and own == first)
            for own in matrix.values()
        ):
            return {place: summed(_products((first, own))) for place, own in self.metric.items()}
        found = congruent(self._areas_of, matrix, self.inverse_jacobian)
        return {(a, b): summed(terms) for (a, b), terms in found if a == b or terms}

    def unit_flux(self, a: int) -> float:
        return self._unit_fluxes[a]


def congruent(
    rows: Sequence[Sequence[Value]], matrix: Matrix, factor: Value = 1.0
) -> Iterator[tuple[tuple[int, int], list[Term]]]:
    """The upper half of  factor · R λ Rᵀ."""
    whole = matrix | {(d, c): entry for (c, d), entry in matrix.items()}
    for a, b in combinations_with_replacement(range(len(rows)), 2):
        terms = ((rows[a][c], entry, rows[b][d], factor) for (c, d), entry in whole.items())
        yield (a, b), _products(*terms)
