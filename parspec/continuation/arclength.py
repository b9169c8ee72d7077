"""The corrector and the tangent of pseudo-arclength continuation.

A point z holds the scalars and μ, the parameter scaled to run from 0 to 1 over the sweep. From a
point z₀ with unit tangent t, the point at distance s solves R(z) = 0 and ⟨t, z − z₀⟩ = s. This
system stays regular at a fold.
"""

import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.continuation.family import Family
from parspec.parallel.collective import total
from parspec.steady_state.jacobian import Jacobian
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.newton import Newton, Scaling
from parspec.steady_state.problem import Evaluation

#: A change of a scalar by this part of its range counts as much as the whole sweep.
_PART_OF_RANGE = 0.3
#: A scalar whose range is below this part of its scale is uniform.
_UNIFORM = 1e-3
#: Against less than this part of a field's magnitude, the errors of a tangent would pass for turns.
_ABOVE_ERRORS = 1e-4
#: The step in μ for ∂R/∂μ. It is short, for a parameter whose effect is far from linear.
_DIFFERENCE = 1e-6
#: Of the solve for a tangent, whose zero locates a fold.
_TANGENT_RTOL = 1e-7


class Vector(NamedTuple):
    scalars: Array
    position: float  # μ

    def plus(self, factor: float, other: "Vector") -> "Vector":
        return Vector(
            self.scalars + factor * other.scalars, self.position + factor * other.position
        )


class Arclength:
    def __init__(self, family: Family, ends: tuple[float, float], scales: list[float]) -> None:
        self.family, self._ends = family, ends
        model, self._grid = family.model, family.model.grid
        self._comm, self._shape = model.comm, (len(scales), *self._grid.shape)
        #: For each scalar, the change that counts as much as the whole range of the parameter.
        self.scales = scales
        # PETSc's vectors hold the scalars, and on rank 0 then μ.
        self._size = math.prod(self._shape)
        self._packed = (self._size + (model.comm.rank == 0),)
        tolerance = model.case.solver.tolerance
        self._newton = Newton(model.comm, self._packed, tolerance, model.counts["steady"])
        self._jacobian = Jacobian(model)
        self._jitter = self.pack(Vector(np.broadcast_to(self._grid.noise(0), self._shape), 0.0))

    def rescale(self, place: Vector, slope: Array | None = None) -> None:
        """Let each scale follow the range of its field up, so that steps keep pace with it.

        A uniform field takes its scale from `slope`, which is ∂f/∂μ, if that is given.
        """
        grid, model = self._grid, self.family.model
        low, high = grid.extremes(place.scalars)
        least = _UNIFORM * model.scales(model.case.solver.tolerance, place.scalars)
        least = np.maximum(least, _ABOVE_ERRORS * np.maximum(high, -low))
        ranges = np.maximum(high - low, least)
        if slope is not None:
            ranges = np.where(ranges > least, ranges, np.maximum(least, grid.norms(slope)))
        self.scales = np.maximum(self.scales, _PART_OF_RANGE * ranges).tolist()
        sizes = [scale or 1.0 for scale in self.scales]  # for a field that is nothing but 0
        self._metric = np.multiply.outer(1 / np.square(sizes), grid.weights / grid.volume)
        for equation, weights in zip(model.transport.equations, self._metric, strict=True):
            equation.fixed.put(weights, 0.0)

    def value(self, position: float) -> float:
        return self._ends[0] * (1 - position) + self._ends[1] * position

    def dot(self, a: Vector, b: Vector) -> float:
        """Over the free nodes. The walls' values may follow the parameter, but are no unknowns."""
        return (
            float(total(self._comm, np.vdot(a.scalars * self._metric, b.scalars)))
            + a.position * b.position
        )

    def unit(self, vector: Vector) -> Vector:
        length = math.sqrt(self.dot(vector, vector))
        return Vector(vector.scalars / length, vector.position / length)

    def at(self, place: Vector) -> Evaluation:
        return self.family.at(self.value(place.position)).at(place.scalars)

    def correct(self, origin: Vector, tangent: Vector, distance: float) -> tuple[Vector, int]:
        """The point of the branch, and the Newton iterations that it took."""
        system = _Bordered(self, origin.plus(distance, tangent), tangent)
        packed = self._newton.solve(system, self.pack(system.target), self._jitter)
        return system.solution(packed), self._newton.iterations

    def direction(self, place: Vector, previous: Vector) -> Vector:
        """The tangent at a point whose product with `previous` is 1."""
        system = _Bordered(self, place, previous)
        system.residual(self.pack(place))
        self._newton.linear.use(system.linearised(), system.scaling(system))
        right = self.pack(Vector(np.zeros(self._shape), 1.0))
        return self.unpack(self._newton.linear.solve(right, _TANGENT_RTOL))

    def jacobian_at(self, point: Evaluation) -> Jacobian:
        """Each value of the parameter is a problem of its own, so the last one's is closed."""
        self._jacobian.close()
        self._jacobian = Jacobian(point.model).update(Linearisation(point))
        return self._jacobian

    def close(self) -> None:
        self._jacobian.close()
        self._newton.close()

    def pack(self, vector: Vector) -> Array:
        scalars = np.broadcast_to(vector.scalars, self._shape)
        return np.append(scalars, vector.position)[: self._packed[0]]

    def scalars(self, packed: Array) -> Array:
        return packed[: self._size].reshape(self._shape)

    def unpack(self, packed: Array) -> Vector:
        return Vector(self.scalars(packed), float(total(self._comm, packed[self._size :].sum())))


class _Bordered:
    """The steady equations and ⟨t, z − target⟩ = 0, as Newton's method needs them."""

    def __init__(self, arclength: Arclength, target: Vector, tangent: Vector) -> None:
        self._arclength, self.target, self._tangent = arclength, target, tangent

    def residual(self, unknowns: Array) -> Array:
        arclength = self._arclength
        self._place = place = arclength.unpack(unknowns.copy())
        self._point = arclength.at(place)
        distance = arclength.dot(self._tangent, place.plus(-1, self.target))
        return arclength.pack(Vector(self._point.residual, distance))

    def solution(self, unknowns: Array) -> Vector:
        """With the walls' values at its parameter."""
        return Vector(self._point.state.scalars, self._arclength.unpack(unknowns).position)

    def linearised(self) -> "_Bordered":
        # Towards the middle, since the case may hold only within the range.
        point, step = self._point, math.copysign(_DIFFERENCE, 0.5 - self._place.position)
        moved = self._arclength.at(self._place.plus(step, Vector(0.0 * self._place.scalars, 1.0)))
        self._slope = (moved.residual - point.residual) / step
        if len(moved.problem.amounts) != len(point.problem.amounts):
            self._slope[...] = 0  # the equations jump here, which can only be an end of the range
        self._jacobian = self._arclength.jacobian_at(point)
        self.method = self._jacobian.method
        return self

    def scaling(self, linear: "_Bordered") -> Scaling:
        columns, rows = self._jacobian.scaling(self._slope)
        # μ is one unknown, and must count as much as all the nodes of a field.
        weight = math.sqrt(math.prod(self._point.grid.global_shape))
        pack = self._arclength.pack
        return Scaling(pack(Vector(columns, 1 / weight)), pack(Vector(rows, weight)))

    def multiply(self, change: Array, out: Array, rtol: float) -> None:
        arclength = self._arclength
        vector, scalars = arclength.unpack(change), arclength.scalars(out)
        self._jacobian.multiply(vector.scalars, scalars, rtol)
        scalars += vector.position * self._slope
        out[scalars.size :] = arclength.dot(self._tangent, vector)

    def tightened(self, rtol: float) -> float:
        return self._jacobian.tightened(rtol)

    def precondition(self, residual: Array, out: Array) -> None:
        scalars = self._arclength.scalars(out)
        self._jacobian.precondition(self._arclength.scalars(residual), scalars)
        out[scalars.size :] = residual[scalars.size :]

    def relative_size(self, change: Array) -> float:
        vector = self._arclength.unpack(change)
        return max(self._point.relative_size(vector.scalars), abs(vector.position))
