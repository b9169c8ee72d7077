"""Pseudo-transient continuation: linearised backward Euler steps, (M/τ + J) δ = −R.

The steps are as long as they can safely be. One is too long if the linearisation fails over it, or
if it would jump over an instability and so head for a state where the flow itself would not go.
"""

import math

import numpy as np

from parspec.errors import SolverError
from parspec.steady_state.jacobian import Jacobian
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.newton import ABOVE_NOISE, JacobianSolver, rounding_errors
from parspec.steady_state.problem import Evaluation
from parspec.steady_state.rates import rates_of

#: A step follows a disturbance that grows as e^{g t} if g τ is this, and misses it if it is more
#: than the second.
_FOLLOWS, _JUMPS = 0.5, 0.8
#: The part of the residual that a step leaves, being linear: what is aimed at, and the most.
_MISFIT, _MOST_MISFIT = 0.3, 0.8
#: The factors by which a step may change after a success, and does after a failure.
_LEAST_FACTOR, _MOST_FACTOR, _CUT = 0.7, 2.5, 3.0
#: The search ends when its step has fallen to this part of the first.
_SHORTEST = 1e-6
#: A step is only a rough one, so its linear solve is too.
_RTOL = 1e-2
#: A residual that would move the fields by less than this in a diffusion time is a rounding error.
#: The steps then grow by this factor, so that Newton's method takes over.
_STEADY, _LEAP = 1e-13, 100.0
#: Nothing bends over a smaller move than this, so a misfit is the error of iterating for the flow.
_LINEAR = 1e-9
#: In so many steps of this g τ, transients die down and what grows comes to the fore. A distance
#: below the third has nothing left to grow from.
_PROBATION, _PROBATION_STEP, _ARRIVED = 30, 2.0, 1e-11


class PseudoTransient:
    def __init__(self, point: Evaluation, jacobian: Jacobian, solver: JacobianSolver) -> None:
        self.point, self._jacobian, self._solver = point, jacobian, solver
        self.step_size = _FOLLOWS / self._fastest_rate()
        self._shortest = _SHORTEST * self.step_size
        problem, scalars = point.problem, point.state.scalars
        self._noise = rounding_errors(
            lambda f: problem.at(f).residual, scalars, point.grid.noise(0)
        )[1]

    def _fastest_rate(self) -> float:
        return rates_of(Linearisation(self.point), inertia=0).typical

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
        point, grid, shift = self.point, self.point.grid, 1 / self.step_size
        jacobian = self._jacobian.update(Linearisation(point), shift)
        scaling = jacobian.scaling(point.residual)

        def size(residual: np.ndarray) -> float:
            return float(grid.norms(jacobian.smoothed(residual) / scaling.columns).max())

        before, diffusion_times = size(point.residual), self.step_size * point.diffusive_rate
        if before < max(_STEADY * diffusion_times, ABOVE_NOISE * size(self._noise)):
            self.step_size *= _LEAP
            return False
        try:
            self._solver.use(jacobian, scaling)
            change = self._solver.solve(-point.residual, _RTOL)
            stored = point.times_capacity(change)
            # The growth rate along the step, −⟨δ, J δ⟩ / ⟨δ, M δ⟩, with each scalar in its units.
            capacities = [grid.mean(own.capacity) for own in point.terms]
            dual = change / (scaling.columns**2 * np.reshape(capacities, scaling.columns.shape))
            growth = shift + grid.mean(dual * point.residual) / (
                grid.mean(dual * stored) or math.inf
            )
            moved = point.problem.at(point.state.scalars + change)
            misfit = size(moved.residual + shift * stored) / before
            reason = "the equations are too nonlinear"
        except SolverError as error:
            growth, misfit, reason = 0.0, math.inf, str(error)
        if misfit < _MOST_MISFIT and growth < _JUMPS * shift:
            self.point = moved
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
