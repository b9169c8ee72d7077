"""Finds a steady state from a rough start: coarse degrees first, pseudo-time steps, then Newton."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np

from parspec.analysis.newton import Newton
from parspec.analysis.resolution import spectral_tail
from parspec.analysis.steady_problem import SteadyProblem, weighted_mean
from parspec.case.expression import Array
from parspec.case.load import with_degrees
from parspec.errors import SolverError
from parspec.grid.resample import resample
from parspec.physics.model import Model

Report = Callable[[str], None]
_COARSEST = 16
_NEWTON_EVERY = 20
_PROBATION = 30


def regrid(scalars: Array, source: Model, target: Model) -> Array:
    return np.array([resample(field, source.case.domain, target.grid) for field in scalars])


def _coarser_degrees(model: Model) -> Iterator[tuple[int, ...]]:
    """Halved degrees, coarsest first, as long as every rank keeps a plane."""
    degrees = model.case.domain.degrees
    for halvings in range(12, 0, -1):
        halved = [math.ceil(degree / 2**halvings) for degree in degrees]
        coarse = tuple(
            max(half, min(degree, _COARSEST)) for half, degree in zip(halved, degrees, strict=True)
        )
        if max(halved) >= _COARSEST and coarse[-1] >= model.comm.size:
            yield coarse


def find_steady(
    problem: SteadyProblem, start: Array, report: Report, is_close: bool = False
) -> None:
    """Leave a steady state in `problem.state`. If `is_close`, Newton's method is tried at once."""
    model, guess = problem.model, start
    for degrees in () if is_close else _coarser_degrees(model):
        with Model(with_degrees(model.case, degrees), model.comm, model.tallies) as coarse:
            level = SteadyProblem(coarse, problem.means)
            try:
                _settle(level, regrid(guess, model, coarse), report, is_close)
                is_close = spectral_tail(coarse.grid, level.state).size < 0.1
            except SolverError as error:
                report(f"degree {list(degrees)}: {error}; going on at a higher degree")
                is_close = False
            guess = regrid(level.state.scalars, coarse, model) if is_close else start
    _settle(problem, guess, report, is_close)
    for i, wanted in problem.means.items():
        field = problem.state.scalars[i]
        drift = weighted_mean(model, problem.capacity[i], field) - wanted
        if abs(drift) > 1e-6 * model.grid.norms(field[None])[0] + 1e-12:
            name = model.transport.names[i]
            raise SolverError(
                f"there is no steady state: no face fixes {name}, and its sources and fluxes "
                "do not "
                f"sum to zero, so mean_{name} changes for ever"
            )


def newton_for(problem: SteadyProblem) -> Newton:
    model = problem.model
    return Newton(
        model.comm, problem, problem.shape, model.case.solver.tolerance, model.tallies["steady"]
    )


def _settle(problem: SteadyProblem, guess: Array, report: Report, is_close: bool) -> None:
    label = f"degree {list(problem.model.case.domain.degrees)}"
    limit = 3 * problem.model.case.solver.max_iterations
    with closing(newton_for(problem)) as newton:
        march = _PseudoTime(problem, newton, guess)
        patience = 1.0
        for steps in range(limit + 1):
            settled = march.step_size * problem.diffusive_rate > patience
            if settled or (is_close if steps == 0 else steps % _NEWTON_EVERY == 0):
                try:
                    newton.solve(march.scalars)
                except SolverError:
                    patience *= 4 if settled else 1
                    march.restore()
                else:
                    root = problem.state.scalars.copy()
                    # Newton's method also finds a state of rest that the flow would leave.
                    if steps == 0 or not (problem.is_motionless() and march.departs(root)):
                        problem.residual(root, np.empty_like(root))
                        report(
                            f"{label}: steady after {steps} pseudo-time steps and "
                            f"{newton.iterations} Newton iterations"
                        )
                        return
            march.advance()
        march.restore()
    raise SolverError(
        f"no steady state was found in {limit} pseudo-time steps (3 * solver.max_iterations)"
    )


class _PseudoTime:
    """Linearised backward Euler steps, (M/τ + J) δ = −R, as long as they can safely be.

    A step is too long if the linearisation fails over it, or if it would jump over an instability
    and so head for an unstable state, where the flow itself would not go.
    """

    def __init__(self, problem: SteadyProblem, newton: Newton, guess: Array) -> None:
        self._problem, self._newton = problem, newton
        self.scalars = guess.copy()
        problem.model.transport.impose(0.0, self.scalars)
        self._residual = np.empty_like(guess)
        self.restore()
        problem.linearise()
        self.step_size = 0.5 / problem.fastest_rate(inertia=0)
        self._shortest = 1e-6 * self.step_size

    def restore(self) -> None:
        self._problem.residual(self.scalars, self._residual)

    def _size(self, residual: Array) -> float:
        smoothed = np.empty_like(residual)
        self._problem.precondition(residual, smoothed)
        return self._problem.relative_size(smoothed)

    def departs(self, root: Array) -> bool:
        """Whether the distance from `root` stops falling within some short steps.

        In them the transients die down, and a disturbance that grows comes to the fore.
        """
        problem = self._problem
        self.restore()
        problem.linearise()
        longest, distance = 2 / problem.fastest_rate(inertia=0), math.inf
        for _ in range(_PROBATION):
            before, distance = distance, problem.relative_size(self.scalars - root)
            if distance < 1e-11 or distance >= before:
                break
            self.step_size = min(self.step_size, longest)
            self.advance()
        return distance >= before

    def advance(self) -> None:
        problem, grid, shift = self._problem, self._problem.grid, 1 / self.step_size
        problem.linearise()
        problem.set_shift(shift)
        before = self._size(self._residual)
        if before < 1e-13 * self.step_size * problem.diffusive_rate:
            self.step_size *= 100  # steady already, but for rounding errors
            return
        try:
            change = self._newton.solve_linear(-self._residual, 1e-2)
            stored = problem.times_capacity(change)
            # The growth rate along the step: −⟨δ, J δ⟩ / ⟨δ, M δ⟩.
            growth = shift + grid.integral(change * self._residual) / (
                grid.integral(change * stored) + 1e-300
            )
            residual = problem.residual(self.scalars + change, np.empty_like(change))
            misfit = self._size(residual + shift * stored) / before
            reason = "the equations are too nonlinear"
        except SolverError as error:
            growth, misfit, reason = 0.0, math.inf, str(error)
        if misfit < 0.8 and growth < 0.8 * shift:
            self.scalars += change
            self._residual = residual
            self.step_size *= min(max(0.3 / (misfit + 1e-9), 0.7), 2.5)
        else:
            self.restore()
            self.step_size /= 3
        if growth > 0:
            self.step_size = min(self.step_size, 0.5 / growth)
        if self.step_size < self._shortest:
            raise SolverError(f"no pseudo-time step succeeds: {reason}")
