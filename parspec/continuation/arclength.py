"""The corrector and the tangent of pseudo-arclength continuation.

A point z holds the unknowns and μ, the parameter scaled to run from 0 to 1 over the sweep. From a
guess z₀ and a unit tangent t, the point of the branch solves R(z) = 0 and ⟨t, z − z₀⟩ = 0. This
system stays regular at a fold.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from parspec.arrays import Array
from parspec.continuation.family import Family
from parspec.errors import SolverError
from parspec.linear_stability.spectrum import Spectrum, deciding_spectrum
from parspec.nonlinear.newton import Newton
from parspec.parallel.collective import total
from parspec.physics.state import State
from parspec.steady_state.bordered import Bordered, Hold, Number
from parspec.steady_state.drift import Pin, is_travelling, pins_for, require_still
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation, SteadyProblem
from parspec.steady_state.search import newton_settings, solve_in_place, with_flow
from parspec.system.frame import sliding
from parspec.system.units import units_of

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

    def problem(self, position: float) -> SteadyProblem:
        if not math.isfinite(position) or not self.is_regular(position):
            raise SolverError("the equations change their kind here")
        return self.family.at(self.value(position))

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
        self.metric = np.multiply.outer(1 / np.square(sizes), grid.weights / grid.volume)
        for equation, weights in zip(model.transport.equations, self.metric, strict=True):
            equation.fixed.put(weights, 0.0)

    def allow_swings(self, place: Vector) -> None:
        """An oscillation may swing a uniform field by as much as its size."""
        model, scalars = self.family.model, self.scalars(place)
        low, high = self._grid.extremes(scalars)
        sizes = np.maximum(model.scales(model.case.solver.tolerance, scalars), abs(high))
        swings = _PART_OF_RANGE * sizes * (high - low <= _UNIFORM * sizes)
        self.scales = np.maximum(self.scales, swings).tolist()
        self.rescale(place)

    def value(self, position: float) -> float:
        return self._ends[0] * (1 - position) + self._ends[1] * position

    def dot(self, a: Vector, b: Vector) -> float:
        """Over the scalars' free nodes. The walls' values may follow the parameter, but are no
        unknowns.
        """
        own = np.vdot(self.scalars(a) * self.metric, self.scalars(b))
        return float(total(self._grid.comm, own)) + a.position * b.position

    def dual(self, vector: Vector) -> Array:
        """The row of the continuous unknowns that gives their part of its products."""
        row = np.zeros((self.unknowns.count, *self._grid.shape))
        row[self.unknowns.scalars] = self.scalars(vector) * self.metric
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

    def _equations(self, guess: Vector, tangent: Vector) -> Bordered:
        """The steady ones, with ⟨t, z − guess⟩ = 0, and with each pattern held where it is."""

        def at(fields: Array, numbers: list[float]) -> Evaluation:
            return hold.at(self.problem(numbers[-1]), fields, numbers[:-1])

        hold = Hold(self.problem(guess.position).at(guess.fields.ravel().copy()))
        along = Number(guess.position, self.dual(tangent), tangent.position, self.slope)
        return Bordered(at, guess.fields, [*hold.numbers, along])

    def correct(self, guess: Vector, tangent: Vector) -> tuple[Vector, int]:
        """The point of the branch, and the Newton iterations that it took."""
        equations = self._equations(guess, tangent)
        newton = Newton(equations, self.family.solvers.steady, self._settings)
        root = newton.solve(equations.start())
        require_still(root.point.require_well_posed(), cast(list[Pin], root.point.pins))
        return Vector(root.point.fields, root.numbers[-1]), newton.iterations

    def settle(self, guess: Vector) -> tuple[Vector, int]:
        """The same at the guess's own value of the parameter."""
        root, iterations = solve_in_place(self.at(guess), self._settings)
        return self.place_of(root, guess.position), iterations

    def direction(self, place: Vector, previous: Vector) -> Vector:
        """The tangent at a point whose product with `previous` is 1."""
        equations, solver = self._equations(place, previous), self.family.solvers.steady
        jacobian = equations.jacobian(own := equations.start())
        solver.use(jacobian, units_of(jacobian, equations.scales(own)))
        tangent = solver.solve(np.append(0 * own.vector[:-1], 1.0), _TANGENT_RTOL)
        return Vector(equations.fields(tangent), float(tangent[-1]))

    def renewed(self, place: Vector, tangent: Vector) -> tuple[Vector, Vector]:
        """Before a step from there."""
        self.rescale(place)
        self.family.reference = self.scalars(place)
        return place, self.unit(tangent)

    def spectrum(self, place: Vector) -> Spectrum:
        return deciding_spectrum(Linearisation.for_modes(self.at(place)))

    def ending(self, last: Vector, new: Vector) -> str:
        """Why the branch ends between two of its points, if it does."""
        if not self.family.model.case.analysis.is_travelling:
            return ""
        before, after = self.at(last), self.at(new)
        if not is_travelling(before):
            return ""
        if not sum(c * after.speeds.get(a, 0.0) for a, c in before.speeds.items()) > 0:
            return "the wave comes to rest, on a branch of steady patterns"
        pins = pins_for(before)
        slides = np.array([sliding(self._grid, pins[0].axis, f) for f in after.state.scalars])
        return "" if pins[0].part_of(slides) > 0 else "the wave dies out, at another Hopf point"

    def slope(self, point: Evaluation, position: float) -> Array:
        """∂R/∂μ. Its difference looks towards the middle, since the case may hold only within the
        range.
        """
        value, span = self.value(position), self._ends[1] - self._ends[0]
        return span * self.family.slope(point, value, math.copysign(1, 0.5 - position) * span)
