"""Newton-Krylov on PETSc's SNES, under the options prefix `steady_`.

PETSc sees dimensionless changes of the unknowns, and dimensionless equations.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.linear.krylov import Krylov, Shell, reason_name, set_from_options, shell_matrix
from parspec.linear.solver import SolveCounts
from parspec.parallel.options import petsc_options
from parspec.parallel.runtime import Comm, PETSc
from parspec.parallel.timers import TIMERS

#: From a good guess Newton's method needs half as many. The callers can find a better one.
_MAX_ITERATIONS = 12
#: The fall of the error that each linear solve is asked for.
_FORCING = 1e-4
#: A step may be this much longer than the shortest before it, and still be converging.
_SETBACK = 2.0
#: An error below this part of the tolerance, or this many times the noise, is not worth removing.
_NEGLIGIBLE, ABOVE_NOISE = 1e-4, 3.0
#: A change of the unknowns by this part makes all rounding errors new, and is too small to bend.
_JITTER = 1e-11


def rounding_errors(
    residual: Callable[[Array], Array], unknowns: Array, jitter: Array
) -> tuple[Array, Array]:
    """The residual, evaluated last, and a sample of its rounding errors. `jitter` is noise."""
    sides = [residual(unknowns * (1 + sign * _JITTER * jitter)) for sign in (1, -1)]
    middle = residual(unknowns)
    return middle, middle - (sides[0] + sides[1]) / 2


class LinearSystem(Protocol):
    def multiply(self, change: Array, out: Array, rtol: float) -> None:
        """`rtol` is the relative error that it may have."""

    def precondition(self, residual: Array, out: Array) -> None: ...

    def tightened(self, rtol: float) -> float:
        """What GMRES must be asked for, so that the error falls by `rtol`."""

    @property
    def method(self) -> str: ...


class Scaling(NamedTuple):
    """PETSc's unknowns are change / columns, and its equations rows × residual."""

    columns: Array
    rows: Array


class System(Protocol):
    """Nonlinear equations, which remember where they were last evaluated."""

    def residual(self, unknowns: Array) -> Array: ...

    def linearised(self) -> LinearSystem: ...

    def scaling(self, linear: Any) -> Scaling: ...

    def relative_size(self, change: Array) -> float: ...


class JacobianSolver:
    """GMRES for one linear system after another, all of one shape."""

    def __init__(
        self, comm: Comm, shape: tuple[int, ...], prefix: str, counts: SolveCounts, label: str
    ):
        self._counts, self._label = counts, label
        self.matrix = shell_matrix(comm, self._multiply, shape)
        self.krylov = Krylov(prefix, self.matrix, Shell(self._precondition, shape), {})

    def use(self, linear: LinearSystem, scaling: Scaling) -> None:
        self._linear, self._scaling = linear, scaling

    def _multiply(self, change: Array, out: Array) -> None:
        self._linear.multiply(change * self._scaling.columns, out, self.krylov.leeway())
        out *= self._scaling.rows

    def _precondition(self, residual: Array, out: Array) -> None:
        self._linear.precondition(residual / self._scaling.rows, out)
        out /= self._scaling.columns

    def count(self) -> None:
        self._counts.count(f"{self._label} with {self._linear.method}", self.krylov.iterations)

    def aim(self, right: Any, rtol: float, floor: float) -> None:
        self.krylov.aim(right, self._linear.tightened(rtol), floor)

    def solve(self, right: Array, rtol: float) -> Array:
        rtol = self._linear.tightened(rtol)
        with TIMERS.timing("solves"):
            solution = self.krylov.solve(right * self._scaling.rows, rtol) * self._scaling.columns
        self.count()
        return solution

    def close(self) -> None:
        self.krylov.close()
        self.matrix.destroy()


class Newton:
    """Takes full steps, and gives up once they stop shrinking: the callers supply good guesses."""

    _scaling: Scaling
    #: The residual at the guess, until SNES has asked for it.
    _first: Array | None

    def __init__(
        self, comm: Comm, shape: tuple[int, ...], tolerance: float, counts: SolveCounts
    ) -> None:
        self._shape, self._tolerance = shape, tolerance
        self.linear = JacobianSolver(comm, shape, "steady_", counts, "Newton-GMRES")
        self._unknowns, self._residual = self.linear.matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(comm)
        snes.setKSP(self.linear.krylov.ksp)
        snes.setOptionsPrefix("steady_")
        snes.setFunction(self._evaluate, self._residual)
        snes.setJacobian(self._linearise, self.linear.matrix)
        snes.setConvergenceTest(self._test)
        defaults = {"steady_snes_linesearch_type": "basic", "steady_snes_max_it": _MAX_ITERATIONS}
        with petsc_options(defaults):
            set_from_options(snes)
        self.iterations = 0

    def _changed(self, unknowns: Any) -> Array:
        return self._scaling.columns * unknowns.array_r.reshape(self._shape)

    def _evaluate(self, snes: Any, unknowns: Any, out: Any) -> None:
        try:
            residual, self._first = self._first, None
            if residual is None:
                residual = self._system.residual(self._guess + self._changed(unknowns))
            out.array[:] = (self._scaling.rows * residual).ravel()
        except SolverError as error:
            self._failure = str(error)
            out.array[:] = np.nan

    def _linearise(self, snes: Any, *arguments: Any) -> None:
        if snes.getIterationNumber():
            self.linear.use(self._system.linearised(), self._scaling)
        self.linear.aim(self._residual, _FORCING, self._floor)

    def _test(self, snes: Any, iteration: int, norms: Any) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if iteration == 0:
            return int(reasons.CONVERGED_ITERATING)
        self.linear.count()
        size = self._system.relative_size(self._changed(snes.getSolutionUpdate()))
        self._sizes.append(size)
        if size <= self._tolerance:
            return int(reasons.CONVERGED_SNORM_RELATIVE)
        if not size < _SETBACK * min(self._sizes[:-1], default=math.inf):
            self._failure = f"its relative step grew to {size:.2g}"
            return int(reasons.DIVERGED_LOCAL_MIN)
        return int(reasons.CONVERGED_ITERATING)

    def _start(self, system: System, guess: Array, jitter: Array) -> None:
        """Also finds the floor that keeps GMRES from chasing rounding errors, which it could not
        remove where the Jacobian is singular or stiff.
        """
        self._system, self._guess = system, guess
        self._failure, self._sizes = "", list[float]()
        self._first, errors = rounding_errors(system.residual, guess, jitter)
        linear = system.linearised()
        self._scaling = system.scaling(linear)
        self.linear.use(linear, self._scaling)
        noise = np.empty(self._shape)
        linear.precondition(errors, noise)
        self._unknowns.array = (noise / self._scaling.columns).ravel()
        negligible = _NEGLIGIBLE * self._tolerance * math.sqrt(self._unknowns.size)
        self._floor = max(negligible, ABOVE_NOISE * self._unknowns.norm())
        self._unknowns.zeroEntries()

    def solve(self, system: System, guess: Array, jitter: Array) -> Array:
        """The root. The system's last residual is the one there. `jitter` is noise of size 1."""
        with TIMERS.timing("solves"):
            self._start(system, guess, jitter)
            self._snes.solve(None, self._unknowns)
        self.iterations, code = self._snes.getIterationNumber(), self._snes.getConvergedReason()
        if code < 0:
            self.linear.krylov.raise_inner_failure()
            reason = (
                self._failure or f"PETSc's reason: {reason_name(PETSc.SNES.ConvergedReason, code)}"
            )
            raise SolverError(
                f"Newton's method failed after {self.iterations} iterations: {reason}"
            )
        return guess + self._changed(self._unknowns)

    def close(self) -> None:
        self._snes.destroy()
        self.linear.close()
        for thing in (self._unknowns, self._residual):
            thing.destroy()
