"""Newton's method, damped by Deuflhard's natural test.

A residual is measured by the correction that it asks for, which has the units of the unknowns. So
no equation needs a scale. An update is cut back until the next correction, by the same
preconditioner, is smaller than its own.
"""

import math
from typing import Generic, NamedTuple, Protocol, TypeVar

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
#: No solve is rougher than this.
_ROUGHEST = 0.1
#: If a rough preconditioner says that an update has raised the error by this, it surely has.
_HOPELESS = 10.0
#: The Jacobian is kept while an update leaves less than this part of the correction.
_CHORD = 1e-2
#: One that leaves less than this part has overshot nowhere, and needs no limiter.
_STRAIGHT = 0.03
#: An update that has failed is cut by a factor between these.
_CUTS = 2.0, 10.0
#: A correction within so many times that of the residual's rounding errors is one itself.
ABOVE_NOISE = 3.0
#: A change of the unknowns by this part makes all rounding errors new, and is too small to bend.
_JITTER = 1e-11


class Iterate(Protocol):
    @property
    def vector(self) -> Array: ...
    @property
    def residual(self) -> Array: ...


Own = TypeVar("Own", bound=Iterate)


class Equations(Protocol[Own]):
    #: Whether one exact solve gives the root.
    is_linear: bool
    #: Whether the latest Jacobian was the true one. Otherwise its updates are not damped.
    is_tangent: bool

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


class _Correction(NamedTuple):
    """What the preconditioner makes of a residual."""

    change: Array
    size: float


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
        #: The most by which the preconditioner has been seen to understate an error.
        self._hidden = 1.0

    def solve(self, guess: Own) -> Own:
        self.point, correction = guess, None
        with PROGRESS.stage(self._where):
            while self.iterations < self._settings.iterations:
                self.iterations += 1
                correction, is_done = self._iterate(correction or self._linearise())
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

    def _where(self) -> str:
        return f"Newton iteration {self.iterations}" + f", residual {self.error:.2g}" * (
            self.iterations > 1
        )

    def _print(self, line: str) -> None:
        PETSc.Sys.Print(line, comm=self._solver.jacobian.unknowns.grid.comm)

    def _size(self, change: Array) -> float:
        size = self._equations.size(self.point, change, self._scales)
        return size if math.isfinite(size) else math.inf

    def _correction(self, point: Own) -> _Correction:
        change = self._solver.estimate(-point.residual)
        return _Correction(change, self._size(change))

    def _linearise(self) -> _Correction:
        equations, solver, point = self._equations, self._solver, self.point
        jacobian, self._scales = equations.jacobian(point), equations.scales(point)
        solver.use(jacobian, units_of(jacobian, self._scales))
        change, size = self._correction(point)
        if self._scales.all() and size < 1:
            return _Correction(change, size)
        self._scales = equations.scales(point, change)  # a field may be leaving rest
        solver.scale(units_of(jacobian, self._scales))
        return _Correction(change, self._size(change))

    def _iterate(self, correction: _Correction) -> tuple[_Correction | None, bool]:
        """Returns the next correction if the Jacobian is to be kept, and whether it is done."""
        equations, solver, tolerance = self._equations, self._solver, self._settings.tolerance
        aim, before, turn = _LEFT * tolerance, correction.size, solver.turn
        if before == math.inf:
            raise NewtonFailure("Newton's method met values that are not finite (NaN)")
        if before * self._hidden <= aim * (1 if solver.is_exact else _LEFT):
            self.point, self.error = equations.at(self.point.vector + correction.change), before
            return None, True
        rtol = max(aim / (2 * before * self._hidden), _FORCING * (not equations.is_linear))
        rtol = min(rtol, _ROUGHEST) / self._hidden
        update = solver.solve(-self.point.residual, rtol, correction.change)
        if solver.turn != turn or not self._scales.all():
            self._scales = equations.scales(self.point, update)
            before = self._correction(self.point).size
        self.error = before if solver.is_direct else self._size(update)
        self._hidden = 1.0 if solver.is_exact else max(self._hidden, self.error / before)
        self.point, after, is_whole = self._damped(update, before)
        left = after.size * max(self._hidden, self.error / before)
        is_done = not left or (is_whole and (self.error <= tolerance or left <= aim))
        return after if is_whole and left < _CHORD * self.error else None, is_done

    def _damped(self, update: Array, before: float) -> tuple[Own, _Correction, bool]:
        """The next iterate, its correction, and whether it has taken the whole update."""
        equations, solver, point, part, leap = self._equations, self._solver, self.point, 1.0, None
        while part >= self._settings.least_damping:
            trial = equations.at(point.vector + part * update)
            after = self._correction(trial)
            ratio, downhill = after.size / before, 1 - part / 4
            if part == 1 and ratio > _STRAIGHT and self.error > self._settings.tolerance:
                if equations.limit(point, update, self._scales):
                    return (
                        (trial := equations.at(point.vector + update)),
                        self._correction(trial),
                        False,
                    )
                if ratio >= downhill and before < ABOVE_NOISE * self._noise(before):
                    return point, _Correction(update, 0.0), False
            if downhill <= ratio < _HOPELESS * self._hidden and not solver.is_exact:
                # The preconditioner weighs the errors otherwise than the Jacobian does.
                ratio = (
                    self._size(solver.solve(-trial.residual, _ROUGHEST / self._hidden)) / self.error
                )
            is_safe = self.error <= self._settings.tolerance or not equations.is_tangent
            if ratio < (math.inf if is_safe else downhill):
                return trial, after, part == 1
            leap = leap or ((trial, after, False) if ratio < math.inf else None)
            excess = 2 * (ratio - 1 + part) / part  # for the least of a parabola through the sizes
            part /= min(max(excess, _CUTS[0]), _CUTS[1])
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
