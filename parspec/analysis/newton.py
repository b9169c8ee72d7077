"""Newton-Krylov on PETSc's SNES, under the options prefix `steady_`."""

import math
from typing import Any, Protocol

import numpy as np

from parspec.case.expression import Array
from parspec.errors import SolverError
from parspec.linear.krylov import Krylov, Shell, reason_name, set_from_options, shell_matrix
from parspec.linear.solver import Tally
from parspec.parallel.ledger import LEDGER
from parspec.parallel.options import petsc_options
from parspec.parallel.runtime import Comm, PETSc

_MAX_ITERATIONS = 12
_FORCING = 1e-4


class System(Protocol):
    def residual(self, unknowns: Array, out: Array) -> Array: ...

    def prepare(self) -> None:
        """Linearise about the unknowns of the last residual."""

    def multiply(self, change: Array, out: Array) -> None: ...

    def precondition(self, residual: Array, out: Array) -> None: ...

    def relative_size(self, change: Array) -> float: ...

    @property
    def method(self) -> str: ...


def jacobian_solver(
    comm: Comm, system: System, shape: tuple[int, ...], prefix: str
) -> tuple[Any, Krylov]:
    """The Jacobian as a PETSc matrix, and its GMRES."""
    matrix = shell_matrix(comm, system.multiply, shape)
    return matrix, Krylov(prefix, matrix, Shell(system.precondition, shape), {})


class Newton:
    """Takes full steps, and gives up once they stop shrinking: the callers supply good guesses."""

    def __init__(
        self, comm: Comm, system: System, shape: tuple[int, ...], tolerance: float, tally: Tally
    ) -> None:
        self._system, self._shape, self._tolerance, self._tally = system, shape, tolerance, tally
        self._matrix, self._krylov = jacobian_solver(comm, system, shape, "steady_")
        self._unknowns, self._residual = self._matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(comm)
        snes.setKSP(self._krylov.ksp)
        snes.setOptionsPrefix("steady_")
        snes.setFunction(self._evaluate, self._residual)
        snes.setJacobian(lambda *_: system.prepare(), self._matrix)
        snes.setConvergenceTest(self._test)
        defaults = {"steady_snes_linesearch_type": "basic", "steady_snes_max_it": _MAX_ITERATIONS}
        with petsc_options(defaults):
            set_from_options(snes)
        self.iterations = 0

    def _evaluate(self, snes: Any, unknowns: Any, out: Any) -> None:
        try:
            self._system.residual(
                unknowns.array_r.reshape(self._shape), out.array.reshape(self._shape)
            )
        except SolverError as error:
            self._failure = str(error)
            out.array[:] = np.nan

    def _test(self, snes: Any, iteration: int, norms: Any) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if iteration == 0:
            return int(reasons.CONVERGED_ITERATING)
        self._tally.count(f"Newton-GMRES with {self._system.method}", self._krylov.iterations)
        size = self._system.relative_size(snes.getSolutionUpdate().array_r.reshape(self._shape))
        self._sizes.append(size)
        if size <= self._tolerance:
            return int(reasons.CONVERGED_SNORM_RELATIVE)
        if not size < 2 * min(self._sizes[:-1], default=math.inf):
            self._failure = f"its relative step grew to {size:.2g}"
            return int(reasons.DIVERGED_LOCAL_MIN)
        return int(reasons.CONVERGED_ITERATING)

    def solve(self, guess: Array) -> Array:
        """The root. The system's last residual is the one there."""
        self._unknowns.array = guess.ravel()
        self._failure, self._sizes = "", list[float]()
        # The floor keeps GMRES from chasing rounding errors where the Jacobian is singular.
        floor = max(1e-4 * self._tolerance, 1e-14) * self._unknowns.norm()
        self._krylov.set_tolerances(_FORCING, floor)
        with LEDGER.timing("solves"):
            self._snes.solve(None, self._unknowns)
        self.iterations, code = self._snes.getIterationNumber(), self._snes.getConvergedReason()
        if code < 0:
            self._krylov.raise_inner_failure()
            reason = (
                self._failure or f"PETSc's reason: {reason_name(PETSc.SNES.ConvergedReason, code)}"
            )
            raise SolverError(
                f"Newton's method failed after {self.iterations} iterations: {reason}"
            )
        return np.array(self._unknowns.array_r).reshape(self._shape)

    def solve_linear(self, right: Array, rtol: float) -> Array:
        with LEDGER.timing("solves"):
            solution = self._krylov.solve(right, rtol).copy()
        self._tally.count(f"Newton-GMRES with {self._system.method}", self._krylov.iterations)
        return solution

    def close(self) -> None:
        self._snes.destroy()
        self._krylov.close()
        for thing in (self._matrix, self._unknowns, self._residual):
            thing.destroy()
