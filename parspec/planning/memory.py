"""The memory that a command needs, from a count of its arrays. Starts no MPI."""

import math
from typing import NamedTuple

from parspec.case.schema import Case

#: Measured: what HDF5, PETSc's solvers and BLAS's buffers add to a process that has started.
_LIBRARY_BYTES = 15e6
#: Measured: Python, MPI, PETSc and NumPy, before any case is read.
STARTED_BYTES = 110e6
#: Measured: GMRES vectors in a time step, and in a Newton step, which solves more exactly.
_STEP_VECTORS, _NEWTON_VECTORS = 18, 40


class Workload(NamedTuple):
    """What a command will hold at once."""

    steady: bool = False
    eigenvalues: int = 0
    #: Steady problems at different values of a parameter.
    problems: int = 1
    #: The case on the grid of an error estimate.
    finer: Case | None = None


STEPPING = Workload()


def largest_slab(case: Case, ranks: int) -> int:
    *across, planes = case.domain.nodes
    return math.ceil(planes / ranks) * math.prod(across)


def matrix_sizes(case: Case) -> list[int]:
    """For each assembled matrix, the number of its blocks that couple whole grid lines."""
    if case.solver.operator != "assembled":
        return []
    blocks = [len(scalar.diffusion) for scalar in case.scalars]
    crossed = sum(count > 1 for count in blocks) > 1
    is_imex = case.time and case.time.scheme == "imex2"
    if case.solver.preconditioner == "block" or (crossed and is_imex):
        return [1, sum(blocks)]
    return [1] * (1 + len(blocks))


def memory_needed(case: Case, ranks: int, workload: Workload = STEPPING) -> float:
    """The bytes that the command adds to the largest rank."""
    scalars, dimension = len(case.scalars), case.domain.dimension
    state, names = scalars + 1 + dimension, set(case.scalar_names)
    scheme = case.time.scheme if case.time else "euler"
    automatic = bool(case.time and case.time.step is None)
    coefficients = [
        *case.flow.alpha,
        *(c for s in case.scalars for c in (s.capacity, *s.diffusion.values())),
    ]
    varying = sum(bool(c.variables - {"t"}) for c in coefficients)
    sources = sum(
        bool(f.variables & names) + bool(f.variables - names)
        for f in (*case.flow.force, *(s.source for s in case.scalars))
    )
    # Work arrays of the grid, then those of each solver, and the coefficients.
    fields = 7.0 + 2 * (ranks > 1) + 3 * (1 + scalars) + 2 * scalars + 2 * varying + sources
    fields += dimension * (case.flow.inertia > 0)
    if workload.steady:
        # Two states, the slopes of each scalar, and Newton's own vectors.
        fields += 2 * state + (dimension + 10) * scalars
        fields *= workload.problems
        fields += _NEWTON_VECTORS * scalars + _STEP_VECTORS * (varying > 0)
        if workload.eigenvalues:  # SLEPc's basis, and the complex modes
            unknowns = scalars + dimension * (case.flow.inertia > 0)
            fields += unknowns * (20 + 4 * (workload.eigenvalues + 10))
    elif scheme == "imex2":
        fields += state * (3 + automatic) + 2 * scalars
    else:  # earlier states, the last iterate, and Anderson's history
        fields += state * (5 + (scheme == "bdf2")) + 10 * scalars
    if not workload.steady and (varying or scheme != "imex2"):
        fields += _STEP_VECTORS * (scalars + (varying > 0))
    if case.solver.preconditioner == "low-order":
        fields += (1 + scalars) * (90 if dimension == 3 else 200)
    slots = sum(case.domain.nodes)
    # For each entry: its value, column and place, the matrix and its factor. Then a passing copy.
    matrices = matrix_sizes(case)[: 1 if workload.steady else None] * workload.problems
    fields += sum(5.5 * count * slots for count in matrices)
    fields += max((1.0 * count * slots for count in matrices), default=0)
    walled = {
        n
        for n, periodic in zip(case.domain.nodes, case.domain.periodic, strict=True)
        if not periodic
    }
    own = 8 * (fields * largest_slab(case, ranks) + 16 * sum(n**2 for n in walled))
    if workload.finer:
        return own + memory_needed(workload.finer, ranks, workload._replace(finer=None))
    return own + _LIBRARY_BYTES
