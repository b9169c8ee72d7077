"""Newton's method, damped by Deuflhard's natural test.

A residual is measured by the correction that it asks for, which has the units of the unknowns. So
no equation needs a scale. An update is cut back until the next correction, by the same
preconditioner, is smaller than its own.
"""

import math
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.parallel.progress import PROGRESS
from parspec.parallel.runtime import PETSc
from parspec.system.jacobian import Jacobian
from parspec.system.units import units_of
from parspec.system_solvers.solver import JacobianSolver

#: The error that is left is to be this part of the tolerance, since it adds up over many solves.
_LEFT = 1e-2
#: The fall of the error that a linear solve is asked for, while the equations are nonlinear.
_FORCING = 1e-3
#: The Jacobian is kept while an update leaves less than this part of the correction.
_CHORD = 1e-2
#: An update that has failed is cut by a factor between these.
_CUTS = 2.0, 10.0
#: A correction within so many times that of the residual's rounding errors is one itself.
ABOVE_NOISE = 3.0
#: A change of the unknowns by this part makes all rounding errors new, and is too small to bend.
_JITTER = 1e-11


class Iterate(Protocol):
    vector: Array
    residual: Array


Own = TypeVar("Own", bound=Iterate)


class Equations(Protocol[Own]):
    #: Whether one exact solve gives the root.
    is_linear: bool

    def at(self, vector: Array) -> Own: ...
    def jacobian(self, point: Own) -> Jacobian: ...
    def scales(self, point: Own, change: Array | None = None) -> Array:
        """Of each unknown field, with a change counted in."""

    def size(self, point: Own, change: Array, scales: Array) -> float:
        """As a part of the scales."""

    def limit(self, point: Own, change: Array, scales: Array) -> bool:
        """Shorten it at the nodes where it would overshoot. Returns whether it did."""

    def noise(self, point: Own) -> Array:
        """A vector of size 1 that is rough, and the same on any ranks."""


class Settings(NamedTuple):
    tolerance: float
    iterations: int
    #: The least part of an update that is worth taking, and how often in a solve a whole one is
    #: taken all the same. That gets it past a kink, at which no part may be downhill.
    least_damping: float
    leaps: int
    #: Whether to print each iteration, and the outcome.
    is_monitored: bool = False
    is_reported: bool = False


class NewtonFailure(SolverError):
    """The iteration has not converged."""


def rounding_errors(equations: Equations[Own], point: Own) -> Array:
    """A sample of those of the residual."""
    jitter = _JITTER * equations.noise(point)
    sides = [equations.at(point.vector * (1 + sign * jitter)).residual for sign in (1, -1)]
    return point.residual - (sides[0] + sides[1]) / 2


class Newton(Generic[Own]):
    """One solve."""

    def __init__(
        self, equations: Equations[Own], solver: JacobianSolver, settings: Settings
    ) -> None:
        self._equations, self._solver, self._settings = equations, solver, settings
        self.iterations, self._leaps = 0, settings.leaps
        #: The size of the latest correction.
        self.error = math.inf

    def solve(self, guess: Own) -> Own:
        self.point, correction = guess, None
        with PROGRESS.stage(
            lambda: f"Newton iteration {self.iterations}, residual {self.error:.2g}"
        ):
            while self.iterations < self._settings.iterations:
                self.iterations += 1
                correction, is_done = self._iterate(
                    self._linearise() if correction is None else correction
                )
                if self._settings.is_monitored:
                    self._print(f"{self.iterations:3d} SNES relative change {self.error:.6e}")
                if is_done:
                    if self._settings.is_reported:
                        self._print(f"Nonlinear solve converged, iterations {self.iterations}")
                    return self.point
                PROGRESS.beat()
        raise NewtonFailure(
            f"Newton's method did not converge in {self.iterations} iterations: its relative "
            f"change is still {self.error:.2g}"
        )

    def _print(self, line: str) -> None:
        PETSc.Sys.Print(line, comm=self._solver.jacobian.unknowns.grid.comm)

    def _size(self, change: Array) -> float:
        return self._equations.size(self.point, change, self._scales)

    def _linearise(self) -> Array:
        """Returns the preconditioner's correction."""
        equations, solver, point = self._equations, self._solver, self.point
        jacobian, self._scales = equations.jacobian(point), equations.scales(point)
        solver.use(jacobian, units_of(jacobian, self._scales))
        correction = solver.estimate(-point.residual)
        if not (self._scales.all() and self._size(correction) < 1):  # a field may be leaving rest
            self._scales = equations.scales(point, correction)
            solver.scale(units_of(jacobian, self._scales))
        return correction

    def _iterate(self, correction: Array) -> tuple[Array | None, bool]:
        """Returns the next correction if the Jacobian is to be kept, and whether it is done."""
        equations, solver, tolerance = self._equations, self._solver, self._settings.tolerance
        aim, before, turn = _LEFT * tolerance, self._size(correction), solver.turn
        if not math.isfinite(before):
            raise NewtonFailure("Newton's method met values that are not finite (NaN)")
        if before <= aim * (1 if solver.is_exact else _LEFT):
            self.point, self.error = equations.at(self.point.vector + correction), before
            return None, True
        rtol = max(aim / before / 2, _FORCING * (not equations.is_linear))
        update = solver.solve(-self.point.residual, min(rtol, 0.1))
        if not self._scales.all() or solver.turn != turn:
            self._scales = equations.scales(self.point, update)
            before = self._size(correction if solver.turn == turn else update)
        self.error = self._size(update)
        if is_limited := equations.limit(self.point, update, self._scales):
            trial, after, part = self._damped(update, math.inf)
        else:
            trial, after, part = self._damped(
                update, math.inf if self.error <= tolerance else before
            )
        left = self._size(after) / before if before else 0.0
        is_whole = part == 1 and not is_limited
        is_done = not part or (is_whole and (self.error <= tolerance or left * self.error <= aim))
        self.point = trial
        return after if is_whole and left < _CHORD else None, is_done

    def _damped(self, update: Array, before: float) -> tuple[Own, Array, float]:
        """The next iterate, its correction, and the part of the update that it has taken. That is 0
        if only rounding errors were left.
        """
        equations, solver, part, leap = self._equations, self._solver, 1.0, None
        while part >= self._settings.least_damping:
            trial = equations.at(self.point.vector + part * update)
            after = solver.estimate(-trial.residual)
            if (size := self._size(after)) < (1 - part / 4) * before:
                return trial, after, part
            if part == 1 and before < ABOVE_NOISE * self._noise(before):
                return self.point, 0 * after, 0.0
            if math.isfinite(size):
                leap = leap or (trial, after, min(part, np.nextafter(1, 0)))
            # The least of a parabola through the sizes
            excess = 2 * (size / before - 1 + part) / part
            part /= min(max(excess, _CUTS[0]), _CUTS[1]) if excess > 0 else _CUTS[1]
        if not (leap and self._leaps):
            raise NewtonFailure(
                f"Newton's method makes no progress at a relative change of {self.error:.2g}"
            )
        self._leaps -= 1
        return leap

    def _noise(self, size: float) -> float:
        """The correction that rounding errors ask for, unless they cannot explain that `size`."""
        if not size < math.sqrt(self._settings.tolerance):
            return 0.0
        return self._size(self._solver.estimate(rounding_errors(self._equations, self.point)))
