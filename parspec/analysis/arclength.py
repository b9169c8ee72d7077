"""The corrector and the tangent of pseudo-arclength continuation.

A point z holds the scalars and μ, the parameter scaled to run from 0 to 1 over the sweep. From a
point z₀ with unit tangent t, the point at distance s solves R(z) = 0 and ⟨t, z − z₀⟩ = s. This
system stays regular at a fold.
"""

import math
from typing import NamedTuple

import numpy as np

from parspec.analysis.family import Family
from parspec.analysis.newton import Newton
from parspec.analysis.steady_problem import SteadyProblem
from parspec.case.expression import Array
from parspec.parallel.collective import largest, total


class Vector(NamedTuple):
    scalars: Array
    position: float  # μ

    def plus(self, factor: float, other: "Vector") -> "Vector":
        return Vector(
            self.scalars + factor * other.scalars, self.position + factor * other.position
        )


class Arclength:
    def __init__(self, family: Family, ends: tuple[float, float], scales: list[float]) -> None:
        self._family, self._ends = family, ends
        model, grid = family.model, family.model.grid
        self._comm, self._shape = model.comm, (len(scales), *grid.shape)
        self._grid = grid
        #: A change of a scalar by its scale counts as much as the whole range of the parameter.
        self.scales = scales
        # PETSc's vectors hold the scalars, and on rank 0 then μ.
        self._size = math.prod(self._shape)
        self._packed = (self._size + (model.comm.rank == 0),)
        self._newton = Newton(
            model.comm, self, self._packed, model.case.solver.tolerance, model.tallies["steady"]
        )

    def rescale(self, scalars: Array) -> None:
        """Let each scale follow the range of its field up, so that steps keep pace with it."""
        high, low = largest(self._comm, [[f.max() for f in scalars], [-f.min() for f in scalars]])
        self.scales = np.maximum(self.scales, 0.3 * (high + low)).tolist()
        sizes = [scale if scale > 1e-12 else 1.0 for scale in self.scales]
        self._metric = np.multiply.outer(
            1 / np.square(sizes), self._grid.weights / self._grid.volume
        )

    def value(self, position: float) -> float:
        return self._ends[0] * (1 - position) + self._ends[1] * position

    def dot(self, a: Vector, b: Vector) -> float:
        return (
            float(total(self._comm, np.vdot(a.scalars * self._metric, b.scalars)))
            + a.position * b.position
        )

    def unit(self, vector: Vector) -> Vector:
        length = math.sqrt(self.dot(vector, vector))
        return Vector(vector.scalars / length, vector.position / length)

    def correct(self, origin: Vector, tangent: Vector, distance: float) -> tuple[Vector, int]:
        """The point of the branch, and the Newton iterations that it took."""
        self._target, self._tangent = origin.plus(distance, tangent), tangent
        packed = self._newton.solve(self._pack(self._target))
        return self._unpack(packed), self._newton.iterations

    def tangent(self, point: Vector, previous: Vector) -> Vector:
        """The unit tangent at a point, on the side of `previous`."""
        self._target, self._tangent = point, previous
        self.residual(self._pack(point), np.empty(self._packed))
        self.prepare()
        right = self._pack(Vector(np.zeros(self._shape), 1.0))
        return self.unit(self._unpack(self._newton.solve_linear(right, 1e-7)))

    def problem_at(self, point: Vector) -> SteadyProblem:
        problem = self._family.at(self.value(point.position))
        problem.residual(point.scalars, np.empty(self._shape))
        return problem

    def close(self) -> None:
        self._newton.close()

    def _pack(self, vector: Vector) -> Array:
        return np.append(vector.scalars, vector.position)[: self._packed[0]]

    def _scalars(self, packed: Array) -> Array:
        return packed[: self._size].reshape(self._shape)

    def _unpack(self, packed: Array) -> Vector:
        return Vector(self._scalars(packed), float(total(self._comm, packed[self._size :].sum())))

    # The system, as Newton's method needs it.

    def residual(self, unknowns: Array, out: Array) -> Array:
        point = self._unpack(unknowns)
        moved = self._family.at(self.value(point.position + 1e-7)).residual(
            point.scalars, np.empty(self._shape)
        )
        self._problem = self._family.at(self.value(point.position))
        self._slope = (moved - self._problem.residual(point.scalars, self._scalars(out))) / 1e-7
        out[self._size :] = self.dot(self._tangent, point.plus(-1, self._target))
        return out

    def prepare(self) -> None:
        self._problem.prepare()
        self.method = self._problem.method

    def multiply(self, change: Array, out: Array) -> None:
        vector = self._unpack(change)
        self._problem.multiply(vector.scalars, self._scalars(out))
        self._scalars(out)[...] += vector.position * self._slope
        out[self._size :] = self.dot(self._tangent, vector)

    def precondition(self, residual: Array, out: Array) -> None:
        self._problem.precondition(self._scalars(residual), self._scalars(out))
        out[self._size :] = residual[self._size :]

    def relative_size(self, change: Array) -> float:
        vector = self._unpack(change)
        return max(self._problem.relative_size(vector.scalars), abs(vector.position))
