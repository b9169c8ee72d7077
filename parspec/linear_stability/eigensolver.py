"""Eigenvalues near a shift, or beyond a line, by SLEPc's Krylov-Schur method.

Disturbances e^{λt} v obey λ M v = −J v. The eigenvalues of (J + s M)⁻¹ M are θ = 1/(s − λ), so the
largest belong to the λ nearest to s. The λ to the left of the line Re λ = a fill a disc with the
centre and radius c = 1/(2 (s − a)). So the largest θ − c belong to any λ on its right, however
fast they oscillate: this is Cayley's transform.
"""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.linear.krylov import set_from_options, shell_matrix
from parspec.linear_stability.resolvent import Resolvent
from parspec.parallel.collective import agreed
from parspec.parallel.options import petsc_options
from parspec.parallel.runtime import PETSc, start_petsc
from parspec.parallel.timers import TIMERS
from parspec.stack import require
from parspec.steady_state.linearisation import Linearisation


class Effort(NamedTuple):
    #: Of the eigenvalues θ, and of the solves within, which must be a little more exact.
    tolerance: float
    inner_rtol: float
    restarts: int


FULL = Effort(1e-10, 1e-11, 30)
#: Enough for the eigenvalues that stand apart from the rest.
BRIEF = FULL._replace(restarts=1)
#: For eigenvalues that lie too close together to be told apart.
ROUGH = Effort(1e-4, 1e-6, 30)
#: A quick look, as for so many eigenvalues. Its solves move them by at most this part of the shift.
_QUICK, _GLANCE, BLUR = BRIEF._replace(inner_rtol=1e-6), 15, 1e-5
#: Sweeps tell neutral modes from growing ones, and so solve no more loosely than this.
_LOOSEST = 1e-8
#: The basis has twice the wanted vectors, and so many more.
_SPARE_VECTORS = 20
#: A θ this far below 1/s belongs to a fixed node or to a gradient flow.
_NOT_A_MODE = 1e-8
#: Below so many unknowns the Krylov space may run out, and SLEPc then reports pairs that are none.
#: Each is tested, and must have a residual below the second number.
_TINY, _MOST_RESIDUAL = 1000, 1e-6
#: An estimate this many shifts away is beyond every rate of the problem, and stems from rounding.
_OUT_OF_REACH = 10.0
#: So many starts are tried while PETSc fails with this code, PETSC_ERR_LIB.
_STARTS, _LIBRARY_ERROR = 4, 76


class Pair(NamedTuple):
    eigenvalue: complex
    #: The complex fields that have a time derivative, in the order of `dynamic_unknowns`.
    vector: Array
    #: That of the search which found it.
    shift: float


class Found(NamedTuple):
    pairs: list[Pair]
    #: The estimates to the right of the line that have not converged.
    doubts: list[complex]
    #: All the estimates from the first basis, which is as large as that of a quick look.
    seen: list[complex]


def require_eigensolver() -> Any:
    start_petsc()  # or SLEPc would, with our flags for its options
    return require("slepc4py.SLEPc")


def effort_for(tolerance: float) -> Effort:
    """For eigenvalues that need be no more exact than their steady state."""
    inner = min(max(tolerance, FULL.inner_rtol), _LOOSEST)
    return Effort(inner * FULL.tolerance / FULL.inner_rtol, inner, FULL.restarts)


def nearest(linear: Linearisation, shift: float, wanted: int, effort: Effort) -> Found:
    return _search(linear, shift, wanted, None, effort)


def beyond(
    linear: Linearisation, shift: float, wanted: int, line: float, seen: list[complex] | None
) -> Found:
    """Those to the right of a line. As a rule there is none, which a quick look is enough to show.

    The look's own errors would carry an eigenvalue on the line across it, so it keeps a distance.
    What a search near this same shift has `seen` is such a look, since it spans the same space.
    """
    if seen and max(value.real for value in seen) <= line + BLUR * shift:
        return Found([], [], seen)
    glance = _search(linear, shift, _GLANCE, line + BLUR * shift, _QUICK)
    if not glance.pairs and not glance.doubts:
        return glance
    return _search(linear, shift, wanted, line, FULL)


def _search(
    linear: Linearisation, shift: float, wanted: int, line: float | None, effort: Effort
) -> Found:
    """LAPACK can fail to sort nearly equal eigenvalues. From another start they round otherwise."""
    for seed in range(_STARTS):
        try:
            return _search_from(seed, linear, shift, wanted, line, effort)
        except (PETSc.Error, SystemError) as error:  # recent slepc4py wraps one in the other
            if getattr(error.__cause__ or error, "ierr", 0) != _LIBRARY_ERROR:
                raise
    raise SolverError("the eigenvalues lie too close together for LAPACK to sort them")


def _search_from(
    seed: int, linear: Linearisation, shift: float, wanted: int, line: float | None, effort: Effort
) -> Found:
    slepc, grid = require_eigensolver(), linear.grid
    centre = 0.0 if line is None else shift / (2 * (shift - line))
    doubts, seen = list[complex](), list[complex]()

    def eigenvalue(image: complex) -> complex:
        return shift * (1 - 1 / (image + centre or np.finfo(float).tiny))

    def is_wanted(value: complex) -> bool:
        return line is None or (value.real > line and abs(value) < _OUT_OF_REACH * shift)

    def watch(solver: Any, done: int, converged: int, images: Any, errors: Any) -> None:
        values = agreed(grid.comm, [eigenvalue(complex(image)) for image in images])
        doubts[:] = filter(is_wanted, values[converged:])
        seen[:] = seen or (value for value in values if abs(value) < _OUT_OF_REACH * shift)

    def decide(solver: Any, done: int, most: int, converged: int, enough: int) -> int:
        reasons = slepc.EPS.ConvergedReason
        if done > 1 and not doubts:  # `watch` is one restart behind
            return int(reasons.CONVERGED_USER)
        if converged >= enough:
            return int(reasons.CONVERGED_TOL)
        return int(reasons.DIVERGED_ITS if done >= most else reasons.CONVERGED_ITERATING)

    with ExitStack() as stack, TIMERS.timing("solves"):
        resolvent = Resolvent(linear, shift, effort.inner_rtol, 2 * wanted + _SPARE_VECTORS, centre)
        shape, room = resolvent.shape, resolvent.room
        matrix = shell_matrix(grid.comm, resolvent, shape)
        real, imaginary = matrix.createVecs()
        solver = slepc.EPS().create(grid.comm)
        for thing in (matrix, real, imaginary, solver):
            stack.callback(thing.destroy)
        resolvent.invert(
            np.array(list(map(grid.noise, range(seed, seed + shape[0])))), real.array.reshape(shape)
        )
        wanted = max(1, min(wanted, room // 2))
        solver.setOptionsPrefix("stability_")
        solver.setOperators(matrix)
        solver.setProblemType(slepc.EPS.ProblemType.NHEP)
        solver.setDimensions(wanted, max(2, min(2 * wanted + _SPARE_VECTORS, room - 1)))
        solver.setTolerances(effort.tolerance, effort.restarts)
        solver.setInitialSpace([real])
        solver.setMonitor(watch)
        if line is not None:
            solver.setStoppingTest(decide)
        # By default each rank solves the small dense problem itself, with its own LAPACK.
        with petsc_options({"stability_ds_parallel": "synchronized"}):
            set_from_options(solver)
        try:
            solver.solve()
        finally:
            if failure := matrix.getPythonContext().failure:
                raise failure
        pairs = []
        for index in range(solver.getConverged()):
            image = agreed(grid.comm, complex(solver.getEigenpair(index, real, imaginary)))
            if abs(image + centre) < _NOT_A_MODE or not is_wanted(eigenvalue(image)):
                continue
            if (
                room > _TINY
                or effort.inner_rtol > _LOOSEST
                or agreed(grid.comm, solver.computeError(index)) < _MOST_RESIDUAL + effort.tolerance
            ):
                vector = (real.array_r + 1j * imaginary.array_r).reshape(shape)
                pairs.append(Pair(eigenvalue(image), vector * resolvent.units, shift))
    return Found(pairs, doubts, seen)
