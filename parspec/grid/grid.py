"""Integrals, norms and extremes over the whole grid. All ranks call each of them together.

Fields, vectors and tensors are real and Cartesian, while `derivative` and `adjoint` act along the
grid's lines. The last methods here pass between the two, and `mapped.py` has them for a map.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from parspec.arrays import AXES, Array, Value
from parspec.case.domain import Face
from parspec.grid.lines import contract
from parspec.grid.pointwise import Term, statistics
from parspec.grid.slab import Slab
from parspec.parallel.collective import agreed, largest, total

#: The upper half of a symmetric matrix, at each node.
Matrix = dict[tuple[int, int], Value]


class Grid(Slab):
    #: The real volume over that in the box, and its inverse.
    jacobian: Value = 1.0
    inverse_jacobian: Value = 1.0
    #: With a map, the `tensor` of the identity.
    metric: Matrix
    #: The relative rounding error of a map's metric terms.
    metric_noise = 0.0

    def profile(self, axis: int, field: Array) -> Array:
        """This rank's share of the mean over the other axes; the ranks' shares add up to it."""
        for a, weights in enumerate(self._averaging):
            if a != axis:
                after = self.shape[-1 - axis] if a > axis else 1
                field = contract(weights, field.reshape(-1, len(weights), after))
        if axis != self.split or not self.is_split:
            return field.ravel()
        whole = np.zeros(self.axes[axis].size)
        whole[self.planes] = field.ravel()
        return whole

    def axes_of(self, values: Iterable[Value]) -> list[int]:
        """The axes along which some values vary, to judge by their shapes."""
        shapes = [v.shape[::-1] for v in values if not isinstance(v, float)]
        if not shapes:
            return []
        is_long = largest(self.comm, np.max(shapes, axis=0)) > 1
        is_long[self.split] |= self.comm.size == self.global_shape[0]  # a plane each: none can tell
        return np.flatnonzero(is_long).tolist()

    def compact(self, value: Value) -> Value:
        """Without the axes along which it is constant, so that layers show in its shape."""
        if isinstance(value, float):
            return value
        if np.equal(*(extremes := self.extremes([value]))):
            return float(extremes[0][0])
        for a in range(self.dimension):
            low, high = (f(value, -1 - a, keepdims=True) for f in (np.min, np.max))
            if a == self.split and self.is_split:
                shapes = self.comm.allgather(low.shape)
                if len(set(shapes)) > 1:  # as a Python function may return them
                    continue
                low, high = -largest(self.comm, -low), largest(self.comm, high)
            if not self.largest(float(np.any(low != high))):
                value = low
        return value

    def whole_profile(self, axis: int, value: Value) -> Array:
        """The mean over the other axes, along the whole of one."""
        size = self.axes[axis].size
        if isinstance(value, float):
            return np.full(size, value)
        if self.axes_of([value]) in ([axis], []):  # so that what is constant stays exactly so
            own = np.broadcast_to(value.ravel(), self.shape[-1 - axis])
            return (
                np.concatenate(self.comm.allgather(own))
                if axis == self.split
                else agreed(self.comm, own)
            )
        return total(self.comm, self.profile(axis, np.broadcast_to(value, self.shape)))

    def integral(self, value: Value) -> float:
        return float(total(self.comm, statistics([(value,)], self.weights).sum))

    def norms(self, fields: Array) -> Array:
        """The root mean square over the box of each of a stack of fields."""
        return self.norms_of([[(field,)] for field in fields])

    def norms_of(self, sums: Iterable[list[Term]]) -> Array:
        """The same for sums of products."""
        asked = [self.batch.ask(terms, self.weights) for terms in sums]
        return np.sqrt(total(self.comm, [own().squares / self.volume for own in asked]))

    def mean(self, value: Value) -> float:
        return value if isinstance(value, float) else self.integral(value) / self.volume

    def extremes(self, values: Iterable[Value]) -> tuple[Array, Array]:
        """The least and the largest of each of some values, over all ranks."""
        asked = [v if isinstance(v, float) else self.batch.ask([(v,)]) for v in values]
        local = [(own, own) if isinstance(own, float) else own()[:2] for own in asked]
        lows, highs = [low for low, _ in local], [high for _, high in local]
        if not self.is_split:
            return np.array(lows), np.array(highs)
        both = largest(self.comm, [np.negative(lows), highs])
        return -both[0], both[1]

    def largest(self, value: Value) -> float:
        local = value if isinstance(value, float) else value.max(initial=-np.inf)
        return float(largest(self.comm, local) if self.is_split else local)

    # Between the real domain and the box

    @property
    def box(self) -> "Grid":
        """The same nodes without the map, on which the linear solvers work."""
        return self

    @property
    def position(self) -> Sequence[Array]:
        """The real coordinates of the nodes."""
        return [self.variables[name] for name in AXES[: self.dimension]]

    def boxed(self, value: Array) -> Array:
        """Something in unit volume, for a unit volume of the box."""
        return value

    def unboxed(self, field: Array) -> Array:
        """The other way, in place."""
        return field

    def stretch(self, face: Face) -> Value:
        """The real area of a face over that in the box."""
        return 1.0

    def gradient(self, c: int, slope: Callable[[int], Array], out: Array | None = None) -> Array:
        """∂f/∂x_c, from the derivatives along the grid's lines. It may be one of them."""
        return slope(c)

    def gradient_terms(self, c: int, slopes: Mapping[int, Term]) -> list[Term]:
        """The same as a sum of products."""
        return [slopes[c]]

    def box_slope(self, a: int, c: int) -> Value:
        """∂ξ_a/∂x_c"""
        return float(a == c)

    def tangent(self, a: int) -> Sequence[Value]:
        """∂x/∂ξ_a"""
        return [float(a == c) for c in range(self.dimension)]

    def normal(self, face: Face) -> Sequence[Value]:
        """The outward unit normal."""
        return [face.normal * (c == face.axis) for c in range(self.dimension)]

    def outward(self, face: Face, vector: Array) -> Array:
        """n·v"""
        return face.normal * self.on(face, vector[face.axis])

    def flux_terms(self, vector: list[list[Term]]) -> list[list[Term]]:
        """The flux of a vector across each axis, through a unit area of the box."""
        return vector

    def flux(self, velocity: Array) -> Array:
        return velocity

    def to_velocity(self, flux: Array) -> Array:
        """The other way, in place. Nothing moves in a hole."""
        return self.without_holes(flux)

    def tensor(self, matrix: Matrix) -> Matrix:
        """That which takes the derivatives along the grid's lines to those fluxes."""
        return matrix

    def unit_flux(self, a: int) -> float:
        """The typical flux of a unit speed across an axis."""
        return 1.0
