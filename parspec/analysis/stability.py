"""The leading eigenvalues of a steady state, by SLEPc's Krylov-Schur method.

Disturbances e^{λt} v obey λ M v = −J v. The eigenvalues of largest modulus of (J + s M)⁻¹ M are
1/(s − λ) for the λ nearest to s. The shift s is well to the right of the fastest rate in the
flow, so that from there the nearest are also the rightmost, oscillating ones included.
"""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from parspec.analysis.newton import jacobian_solver
from parspec.analysis.steady_problem import SteadyProblem
from parspec.case.expression import INDICES, Array
from parspec.case.functions import noise
from parspec.errors import SolverError
from parspec.linear.krylov import set_from_options, shell_matrix
from parspec.parallel.collective import largest, total
from parspec.parallel.ledger import LEDGER
from parspec.parallel.options import petsc_options
from parspec.physics.state import State
from parspec.stack import require

_EXTRA = 10


class Mode(NamedTuple):
    eigenvalue: complex
    #: Complex scalars, and with inertia then the velocity.
    vector: Array
    #: Whether it only slides the pattern along a periodic axis, which costs nothing.
    is_translation: bool


def require_eigensolver() -> Any:
    return require("slepc4py.SLEPc")


def decisive(modes: list[Mode]) -> list[Mode]:
    """The modes that decide on stability."""
    return [mode for mode in modes if not mode.is_translation]


def leading_modes(problem: SteadyProblem, count: int) -> list[Mode]:
    """At least `count` modes of `problem.state` if they converge, largest real part first."""
    slepc, model, grid = require_eigensolver(), problem.model, problem.grid
    inertia, scalars = model.darcy.inertia, problem.shape[0]
    shape = (scalars + (grid.dimension if inertia else 0), *grid.shape)
    problem.linearise()
    shift = 1.5 * problem.fastest_rate(inertia)
    problem.set_shift(shift, inertial=True)

    def resolvent(source: Array, out: Array) -> None:
        right = problem.times_capacity(source[:scalars])
        if inertia:
            pushed = np.empty_like(right)
            problem.multiply(np.zeros_like(right), pushed, source[scalars:])
            right -= pushed
        out[:scalars] = krylov.solve(problem.balance.operator.clear_fixed(right), 1e-11)
        model.tallies["stability"].count(f"GMRES with {problem.method}", krylov.iterations)
        if inertia:
            out[scalars:] = problem.flow_change(out[:scalars], source[scalars:]).velocity

    with ExitStack() as stack, LEDGER.timing("solves"):
        jacobian, krylov = jacobian_solver(grid.comm, problem, problem.shape, "stability_")
        matrix = shell_matrix(grid.comm, resolvent, shape)
        real, imaginary = matrix.createVecs()
        solver = slepc.EPS().create(grid.comm)
        stack.callback(krylov.close)
        for thing in (jacobian, matrix, real, imaginary, solver):
            stack.callback(thing.destroy)
        indices = [grid.variables[name] for name in INDICES[: grid.dimension]]
        resolvent(
            np.array([noise(i, *indices) for i in range(shape[0])]), real.array.reshape(shape)
        )
        free = problem.balance.operator.clear_fixed(np.ones(problem.shape)).sum()
        room = int(total(grid.comm, free)) * (2 if inertia else 1)
        wanted = max(1, min(count + _EXTRA, room // 2))
        solver.setOptionsPrefix("stability_")
        solver.setOperators(matrix)
        solver.setProblemType(slepc.EPS.ProblemType.NHEP)
        solver.setDimensions(wanted, max(2, min(2 * wanted + 20, room - 1)))
        solver.setTolerances(1e-10, 30)
        solver.setInitialSpace([real])
        # By default each rank solves the small dense problem itself, with its own LAPACK.
        with petsc_options({"stability_ds_parallel": "synchronized"}):
            set_from_options(solver)
        try:
            solver.solve()
        finally:
            if failure := matrix.getPythonContext().failure:
                raise failure
        modes = []
        for index in range(solver.getConverged()):
            image = solver.getEigenpair(index, real, imaginary)
            # An image of zero belongs to a fixed node or a gradient flow. If the Krylov space has
            # run out, as on a tiny grid, a pair may also be reported that is none.
            if abs(image) * shift > 1e-8 and (room > 1000 or solver.computeError(index) < 1e-6):
                vector = (real.array_r + 1j * imaginary.array_r).reshape(shape)
                eigenvalue = shift - 1 / complex(image)
                modes.append(Mode(eigenvalue, vector, _slides(problem, eigenvalue / shift, vector)))
    if not decisive(modes):
        raise SolverError("no eigenvalue converged. Try -- -stability_eps_max_it 200")
    return sorted(modes, key=lambda mode: (-mode.eigenvalue.real, -mode.eigenvalue.imag))


def _slides(problem: SteadyProblem, relative_rate: complex, vector: Array) -> bool:
    """Whether a nearly neutral mode is a combination of the state's periodic derivatives."""
    grid, scalars = problem.grid, problem.state.scalars
    if abs(relative_rate) > 1e-3:
        return False
    shape, overlap = vector[: len(scalars)], 0.0
    for a in (a for a, axis in enumerate(grid.axes) if axis.periodic):
        slide = np.array([grid.derivative(a, field) for field in scalars])
        size = grid.integral(slide**2)
        if size * grid.axes[a].length ** 2 > 1e-12 * grid.integral(scalars**2):
            overlap += (
                sum(grid.integral(slide * part) ** 2 for part in (shape.real, shape.imag)) / size
            )
    return overlap > 0.99 * grid.integral(np.abs(shape) ** 2)


def mode_fields(problem: SteadyProblem, mode: Mode) -> tuple[State, State]:
    """The real and imaginary parts of all its fields. The largest scalar value is 1."""
    model, count = problem.model, problem.shape[0]
    vector = mode.vector
    peak = vector[:count].flat[np.argmax(np.abs(vector[:count]))]
    peak = max(model.comm.allgather(peak), key=abs)
    vector = vector / (peak if abs(peak) > 1e-8 * largest(model.comm, np.abs(vector).max()) else 1)
    problem.set_shift(problem.diffusive_rate, inertial=True)
    # The flow solves Darcy's law with ∂t u = λ u, written as shift · u − (shift − λ) u.
    past = (problem.diffusive_rate - mode.eigenvalue) * vector[count:]
    parts = model.new_state(), model.new_state()
    for state, part in zip(parts, (np.real, np.imag), strict=True):
        scalars = part(vector[:count]).copy()
        state.fields[...] = problem.flow_change(
            scalars, part(past).copy() if len(past) else None
        ).fields
        state.scalars[...] = scalars
    return parts
