"""The corrector and the tangent of pseudo-arclength continuation.

A point z holds the unknowns and μ, the parameter scaled to run from 0 to 1 over the sweep. From a
guess z₀ and a unit tangent t, the point of the branch solves R(z) = 0 and ⟨t, z − z₀⟩ = 0. This
system stays regular at a fold.
"""

import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.continuation.family import Family
from parspec.errors import SolverError
from parspec.nonlinear.newton import Newton
from parspec.parallel.collective import total
from parspec.physics.state import State
from parspec.steady_state.problem import Evaluation, SteadyEquations
from parspec.steady_state.search import newton_settings, solve_in_place, with_flow
from parspec.system.jacobian import Border, Jacobian
from parspec.system.units import scales_of, size_of, units_of

#: A change of a scalar by this part of its range counts as much as the whole sweep.
_PART_OF_RANGE = 0.3
#: A scalar whose range is below this part of its scale is uniform.
_UNIFORM = 1e-3
#: Against less than this part of a field's magnitude, the errors of a tangent would pass for turns.
_ABOVE_ERRORS = 1e-4
#: Of the solve for a tangent, whose zero locates a fold.
_TANGENT_RTOL = 1e-7
#: A part of the range at which no parameter is likely to be special, as 0 is.
_ORDINARY = 0.382


class Vector(NamedTuple):
    fields: Array
    position: float  # μ

    def plus(self, factor: float, other: "Vector") -> "Vector":
        return Vector(self.fields + factor * other.fields, self.position + factor * other.position)


class Arclength:
    def __init__(self, family: Family, ends: tuple[float, float], scales: list[float]) -> None:
        self.family, self._ends, self._grid = family, ends, family.model.grid
        #: For each scalar, the change that counts as much as the whole range of the parameter.
        self.scales = scales
        usual = family.at(self.value(_ORDINARY))
        family.usual_amounts = len(usual.amounts)
        #: The fields of a vector are these, though at an end of the range some may not exist.
        self.unknowns = usual.system.unknowns
        self._settings = newton_settings(family.model)

    def is_regular(self, position: float) -> bool:
        """An end of the range that conserves more than the branch, or has other unknowns, has no
        tangent of its own.
        """
        own = self.family.at(self.value(position))
        is_alike = own.system.unknowns.names == self.unknowns.names
        return is_alike and len(own.amounts) == self.family.usual_amounts

    def scalars(self, vector: Vector) -> Array:
        return vector.fields[self.unknowns.scalars]

    def rescale(self, place: Vector, slope: Vector | None = None) -> None:
        """Let each scale follow the range of its field up, so that steps keep pace with it.

        A uniform field takes its scale from `slope`, which is ∂z/∂μ, if that is given.
        """
        grid, model, scalars = self._grid, self.family.model, self.scalars(place)
        low, high = grid.extremes(scalars)
        least = _UNIFORM * model.scales(model.case.solver.tolerance, scalars)
        least = np.maximum(least, _ABOVE_ERRORS * np.maximum(high, -low))
        ranges = np.maximum(high - low, least)
        if slope is not None:
            ranges = np.where(
                ranges > least, ranges, np.maximum(least, grid.norms(self.scalars(slope)))
            )
        self.scales = np.maximum(self.scales, _PART_OF_RANGE * ranges).tolist()
        sizes = [scale or 1.0 for scale in self.scales]  # for a field that is nothing but 0
        self._metric = np.multiply.outer(1 / np.square(sizes), grid.weights / grid.volume)
        for equation, weights in zip(model.transport.equations, self._metric, strict=True):
            equation.fixed.put(weights, 0.0)

    def value(self, position: float) -> float:
        return self._ends[0] * (1 - position) + self._ends[1] * position

    def dot(self, a: Vector, b: Vector) -> float:
        """Over the scalars' free nodes. The walls' values may follow the parameter, but are no
        unknowns.
        """
        own = np.vdot(self.scalars(a) * self._metric, self.scalars(b))
        return float(total(self._grid.comm, own)) + a.position * b.position

    def dual(self, vector: Vector) -> Array:
        """The row of the continuous unknowns that gives their part of its products."""
        row = np.zeros((self.unknowns.count, *self._grid.shape))
        row[self.unknowns.scalars] = self.scalars(vector) * self._metric
        return row

    def unit(self, vector: Vector) -> Vector:
        length = math.sqrt(self.dot(vector, vector))
        return Vector(vector.fields / length, vector.position / length)

    def at(self, place: Vector) -> Evaluation:
        return self.family.at(self.value(place.position)).from_named(
            self.unknowns.named(place.fields)
        )

    def place_of(self, point: Evaluation, position: float) -> Vector:
        return Vector(self.unknowns.of_named(point.named), position)

    def resumed(
        self, states: list[State], position: float, heading: float
    ) -> tuple[Vector, Vector]:
        """The place and the tangent, from the scalars of each and their μ."""
        place = self.place_of(with_flow(self.family.at(self.value(position)), states[0]), position)
        self.rescale(place)
        tangent = Vector(self.unknowns.of_state(states[1]), heading)
        if self.is_regular(position) and self.family.model.viscous:  # a state lacks its potential
            place = self.place_of(solve_in_place(self.at(place), self._settings)[0], position)
        return place, tangent

    def correct(self, guess: Vector, tangent: Vector) -> tuple[Vector, int]:
        """The point of the branch, and the Newton iterations that it took."""
        equations = _Bordered(self, guess, tangent)
        newton = Newton(equations, self.family.solvers.steady, self._settings)
        root = newton.solve(equations.at(np.append(*guess)))
        root.point.require_well_posed()
        return Vector(root.point.fields, float(root.vector[-1])), newton.iterations

    def settle(self, guess: Vector) -> tuple[Vector, int]:
        """The same at the guess's own value of the parameter."""
        root, iterations = solve_in_place(self.at(guess), self._settings)
        return self.place_of(root, guess.position), iterations

    def direction(self, place: Vector, previous: Vector) -> Vector:
        """The tangent at a point whose product with `previous` is 1."""
        equations, solver = _Bordered(self, place, previous), self.family.solvers.steady
        jacobian = equations.jacobian(own := equations.at(np.append(*place)))
        solver.use(jacobian, units_of(jacobian, equations.scales(own)))
        tangent = solver.solve(np.append(0 * place.fields, 1.0), _TANGENT_RTOL)
        return Vector(tangent[:-1].reshape(place.fields.shape), float(tangent[-1]))

    def slope(self, point: Evaluation, position: float) -> Array:
        """∂R/∂μ. Its difference looks towards the middle, since the case may hold only within the
        range.
        """
        value, span = self.value(position), self._ends[1] - self._ends[0]
        return span * self.family.slope(point, value, math.copysign(1, 0.5 - position) * span)


class _Iterate(NamedTuple):
    vector: Array
    residual: Array
    point: Evaluation


class _Bordered:
    """The steady equations and ⟨t, z − guess⟩ = 0, as Newton's method needs them."""

    is_linear, is_tangent = False, True

    def __init__(self, arclength: Arclength, guess: Vector, tangent: Vector) -> None:
        self._arclength, self._guess, self._tangent = arclength, guess, tangent

    def at(self, vector: Array) -> _Iterate:
        arclength, place = (
            self._arclength,
            Vector(vector[:-1].reshape(self._guess.fields.shape), float(vector[-1])),
        )
        if not math.isfinite(place.position) or not arclength.is_regular(place.position):
            raise SolverError("the equations change their kind here")
        point, distance = (
            arclength.at(place),
            arclength.dot(self._tangent, place.plus(-1, self._guess)),
        )
        return _Iterate(
            np.append(point.vector, place.position), np.append(point.residual, distance), point
        )

    def jacobian(self, own: _Iterate) -> Jacobian:
        arclength, jacobian = self._arclength, SteadyEquations(own.point).jacobian(own.point)
        slope = arclength.slope(own.point, float(own.vector[-1]))
        return jacobian.bordered(
            Border(slope, arclength.dual(self._tangent), self._tangent.position)
        )

    def scales(self, own: _Iterate, change: Array | None = None) -> Array:
        return scales_of(
            own.point, None if change is None else change[:-1].reshape(own.point.fields.shape)
        )

    def size(self, own: _Iterate, change: Array, scales: Array) -> float:
        fields = change[:-1].reshape(own.point.fields.shape)
        return math.hypot(size_of(own.point.unknowns, fields, scales), change[-1])

    def limit(self, own: _Iterate, change: Array, scales: Array) -> bool:
        return False

    def noise(self, own: _Iterate) -> Array:
        return np.append(SteadyEquations(own.point).noise(own.point), 0.0)
