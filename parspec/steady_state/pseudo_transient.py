"""Pseudo-transient continuation: linearised backward Euler steps, (M/τ + J) δ = −R.

The steps are as long as they can safely be. One is too long if the linearisation fails over it, or
if it would jump over an instability and so head for a state where the flow itself would not go.
The flow follows at once, unless it has the convective term. It then has a momentum to match.
"""

import math
from dataclasses import replace

from parspec.arrays import Array
from parspec.equations.term import Role
from parspec.errors import SolverError
from parspec.nonlinear.equations import flow_masses
from parspec.nonlinear.newton import ABOVE_NOISE, rounding_errors
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation, SteadyEquations
from parspec.steady_state.rates import rates_of
from parspec.system.jacobian import Jacobian
from parspec.system.problem import MassOperator
from parspec.system.units import units_of

#: A step follows a disturbance that grows as e^{g t} if g τ is this, and misses it if it is more
#: than the second.
_FOLLOWS, _JUMPS = 0.5, 0.8
#: The part of the residual that a step leaves, being linear: what is aimed at, and the most.
_MISFIT, _MOST_MISFIT = 0.3, 0.8
#: With lagged dispersion both may be so many times larger, since the next step makes that up.
_LAG = 2.0
#: The factors by which a step may change after a success, and does after a failure.
_LEAST_FACTOR, _MOST_FACTOR, _CUT = 0.7, 2.5, 3.0
#: The search ends when its step has fallen to this part of the first.
_SHORTEST = 1e-6
#: A step is only a rough one, so its linear solve is too.
_RTOL = 1e-2
#: A residual that would move the fields by less than this in a diffusion time is a rounding error.
#: The steps then grow by this factor, so that Newton's method takes over.
_STEADY, _LEAP = 1e-13, 100.0
#: Nothing bends over a smaller move than this, so a misfit is a rounding error.
_LINEAR = 1e-5
#: In so many steps of this g τ, transients die down and what grows comes to the fore. A distance
#: below the third has nothing left to grow from.
_PROBATION, _PROBATION_STEP, _ARRIVED = 30, 2.0, 1e-11


def _with_lagged_dispersion(jacobian: Jacobian) -> Jacobian:
    """Its slope by the velocity acts as a negative diffusion on the way, and follows |u| badly."""
    terms, unknowns = dict(jacobian.by_place[None]), jacobian.unknowns
    scalars, speeds = unknowns.of(Role.SCALAR), unknowns.of(Role.VELOCITY)
    for row in [(i, test) for i, test in terms if test and i in scalars]:
        terms[row] = {column: c for column, c in terms[row].items() if column[0] not in speeds}
    return replace(jacobian, by_place={**jacobian.by_place, None: terms})


class PseudoTransient:
    def __init__(self, point: Evaluation) -> None:
        self.point, self._solver, darcy = point, point.steady.solvers.steady, point.model.darcy
        self._equations, self._linear = SteadyEquations(point), Linearisation(point)
        self._momentum = darcy.convective
        #: The slowest at which anything evens out by diffusion, in the sense of `diffusive_rate`.
        self.rate = point.diffusive_rate if point.terms else darcy.friction / self._momentum
        self.step_size = _FOLLOWS / self._fastest_rate()
        self._shortest = _SHORTEST * self.step_size
        self._noise = rounding_errors(self._equations, point)
        #: How far the fields would move in a diffusion time, as parts of their scales.
        self.residual = math.inf

    def _linearised(self) -> Linearisation:
        if self._linear.point is not self.point:
            self._linear = Linearisation(self.point)
        return self._linear

    def _fastest_rate(self) -> float:
        if self.point.terms:
            return rates_of(self._linearised(), self._momentum).typical
        grid = self.point.grid
        return self.rate + grid.largest(abs(self.point.state.unprojected)) / grid.shortest_side

    def moves_away_from(self, root: Evaluation) -> bool:
        """Whether the distance from `root` stops falling within some short steps."""
        longest, distance = _PROBATION_STEP / self._fastest_rate(), math.inf
        for _ in range(_PROBATION):
            before = distance
            distance = root.relative_size(self.point.state.scalars - root.state.scalars)
            if distance < _ARRIVED or distance >= before:
                break
            self.step_size = min(self.step_size, longest)
            if not self.advance():
                return False
        return distance >= before

    def advance(self) -> bool:
        """Returns whether more than rounding errors were left to follow."""
        point, equations, solver, shift = (
            self.point,
            self._equations,
            self._solver,
            1 / self.step_size,
        )
        linear = self._linearised()
        mass = linear.mass({Role.VISCOUS_VELOCITY: self._momentum})
        jacobian = replace(linear.jacobian(shift, mass), masses=flow_masses(linear))
        is_lagged = not linear.is_skew and any(s.dispersivity for s in point.model.case.scalars)
        if is_lagged:
            jacobian = _with_lagged_dispersion(jacobian)
        scales = equations.scales(point)
        solver.use(jacobian, units_of(jacobian, scales))
        scales = equations.scales(point, first := solver.estimate(-point.residual))
        solver.scale(units_of(jacobian, scales))

        # What follows at once has no part in how long a step may be.
        whole = equations.size(point, first, scales)
        follows = set(range(len(scales))) - {j for own in mass.values() for j, _ in own}
        scales[list(follows)] = 0

        def size(residual: Array) -> float:
            return equations.size(point, solver.estimate(residual), scales)

        before, diffusion_times = equations.size(point, first, scales), self.step_size * self.rate
        if before < math.sqrt(_STEADY) and before <= max(
            _STEADY * diffusion_times, ABOVE_NOISE * size(self._noise)
        ):
            self.step_size *= _LEAP
            return False
        rtol = _RTOL * max(before / whole, _RTOL**3)  # for the fields that have a time derivative
        try:
            turn, change = solver.turn, solver.solve(-point.residual, rtol)
            before = before if solver.turn == turn else equations.size(point, change, scales)
            stored = MassOperator(point.unknowns, mass)(change.reshape(point.fields.shape))
            growth = shift + self._growth_beyond_shift(change, stored)
            if growth > _FOLLOWS * shift:  # or the step may only have brought the flow up to date
                growth = min(growth, rates_of(linear, self._momentum).utmost)
            moved = equations.at(point.vector + change).require_well_posed()
            misfit = size(moved.residual + shift * stored) / (before * _LAG**is_lagged)
            reason = "the equations are too nonlinear"
        except SolverError as error:
            growth, misfit, reason = 0.0, math.inf, str(error)
        if misfit < _MOST_MISFIT and growth < _JUMPS * shift:
            self.point, self.residual = (
                moved,
                equations.size(point, change, scales) / diffusion_times,
            )
            self.step_size *= max(_MISFIT / max(misfit, _MISFIT / _MOST_FACTOR), _LEAST_FACTOR)
        elif misfit >= _MOST_MISFIT and before < _LINEAR * min(diffusion_times, 1):
            self.step_size *= _LEAP
            return False
        else:
            self.step_size /= _CUT
        if growth > 0:
            self.step_size = min(self.step_size, _FOLLOWS / growth)
        if self.step_size < self._shortest:
            raise SolverError(f"no pseudo-time step succeeds: {reason}")
        return True

    def _growth_beyond_shift(self, change: Array, stored: Array) -> float:
        """The fields grow along the step at −⟨δ, J δ⟩ / ⟨δ, M δ⟩, with each in its units."""
        point, unknowns, box = self.point, self.point.unknowns, self.point.grid.box
        if not point.terms:
            return -math.inf
        moving = unknowns.of(Role.VISCOUS_VELOCITY) if self._momentum else []
        own = [*moving, *unknowns.of(Role.SCALAR)]
        capacities = [self._momentum] * len(moving) + [
            point.grid.mean(t.capacity) for t in point.terms
        ]
        change, stored, residual = (
            v.reshape(point.fields.shape)[own] for v in (change, stored, point.residual)
        )
        sizes = self._solver.units.columns[own] ** 2 * capacities
        dual = change / sizes.reshape(-1, *[1] * box.dimension)
        return box.mean(dual * residual) / (box.mean(dual * stored) or math.inf)
