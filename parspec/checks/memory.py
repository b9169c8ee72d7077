"""The memory that a command needs, from a count of its arrays. Starts no MPI."""

import math
import operator
from typing import NamedTuple

from parspec.arrays import AXES
from parspec.case.schema import Case
from parspec.case.terms import own_source
from parspec.checks.factors import case_cost, fields_of, values_per_node
from parspec.grid.axes import make_axes
from parspec.grid.layout import layout_of, size_of

#: Measured: what HDF5, PETSc's solvers and BLAS's buffers add to a process that has started.
_LIBRARY_BYTES = 28e6
#: Measured: the blocks of a data file, its samples in the search for jumps, and SciPy.
_DATA_BYTES = 30e6
#: Measured: Python, MPI, PETSc and NumPy, before any case is read.
STARTED_BYTES = 95e6
#: Measured: GMRES vectors in a time step, and in a Newton step, which solves more exactly.
_STEP_VECTORS, _NEWTON_VECTORS = 18, 25
#: Measured: Newton's iterates, with their residuals and gradients, and the Jacobian's coefficients.
_ARRAYS_AN_UNKNOWN = 18
#: And those of a viscous flow.
_SWEEPS = 20
#: A sweep holds the LU factors of its branch and of its eigenvalues. The rest is a margin.
_SETS_OF_FACTORS = 2.5
#: Measured: the bytes for each value of the whole system's matrix, with two levels of fill.
_ILU_BYTES = 130.0


class Workload(NamedTuple):
    """What a command will hold at once."""

    steady: bool = False
    eigenvalues: int = 0
    #: Steady problems at different values of a parameter.
    problems: int = 1
    #: The case on the grid of an error estimate.
    finer: Case | None = None
    has_mumps: bool = True


STEPPING = Workload()


def largest_slab(case: Case, ranks: int) -> int:
    planes = max(map(size_of, layout_of(case.domain, ranks).slabs))
    return planes * math.prod(case.domain.nodes[:-1])


def line_length(case: Case) -> int:
    """The nodes to which one is coupled: those of its grid lines, within its element."""
    return sum(map(operator.floordiv, case.domain.nodes, case.domain.elements))


def matrix_sizes(case: Case) -> list[int]:
    """For each assembled matrix, the number of its blocks that couple whole grid lines."""
    if case.solver.operator != "assembled":
        return []
    blocks = [len(scalar.diffusion) for scalar in case.scalars]
    crossed = sum(count > 1 for count in blocks) > 1
    is_imex = case.time and case.time.is_imex
    flow = [1] * (1 + case.domain.dimension * (case.flow.viscosity > 0))
    if case.solver.preconditioner == "block" or (crossed and is_imex):
        return [*flow, sum(blocks)]
    return flow + [1] * len(blocks)


def _dense_axes(case: Case) -> set[int]:
    """The sizes of those whose modes are a full matrix."""
    boundaries = [case.flow.boundary, *(scalar.boundary for scalar in case.scalars)]
    conditions = [item for boundary in boundaries for item in boundary.items()]
    mixed = {face.axis for face, c in conditions if c.where or c.kind in ("transfer", "inflow")}
    return {
        axis.size
        for a, axis in enumerate(make_axes(case.domain))
        if not (axis.periodic or a == case.domain.condensed_axis)
        and (a in mixed or not axis.has_bloch_modes)
    }


def spare_memory(case: Case, ranks: int, limit: float) -> float:
    """What one set of LU factors may take of a rank's `limit`, whatever the command."""
    needed = STARTED_BYTES + memory_needed(case, ranks, Workload(True, 6, 3))
    return (limit - needed) / _SETS_OF_FACTORS


def _takes_newton(case: Case) -> bool:
    """Whether its steps are sure to. Otherwise `auto` turns to it only if there is room."""
    is_asked = case.solver.iteration == "newton" or any(own.stored for own in case.scalars)
    return bool(case.time and not case.time.is_imex and is_asked)


def _asked_for(case: Case, ranks: int, workload: Workload) -> float:
    """The bytes of the whole system's matrices and factors, where the case insists on them."""
    if not (workload.steady or _takes_newton(case)):
        return 0.0
    sets = 1 + bool(workload.eigenvalues)
    if case.solver.preconditioner == "lu":
        return sets * case_cost(case, ranks, workload.has_mumps).bytes
    if case.solver.preconditioner not in ("ilu", "block"):
        return 0.0
    values = values_per_node(case.domain, fields_of(case), False) * largest_slab(case, ranks)
    return sets * _ILU_BYTES * values


def memory_needed(case: Case, ranks: int, workload: Workload = STEPPING) -> float:
    """The bytes that the command adds to the largest rank."""
    scalars, dimension = len(case.scalars), case.domain.dimension
    is_viscous = case.flow.viscosity > 0
    state, names = scalars + 1 + dimension * (1 + is_viscous), set(case.scalar_names)
    scheme = case.time.scheme if case.time else "euler"
    coefficients = [
        *dict.fromkeys(case.flow.alpha.values()),
        *(
            c
            for s in case.scalars
            for c in (s.stored or s.capacity, *s.diffusion.values(), *s.tensor.values())
        ),
    ]
    varying = sum(bool(c.variables - {"t"}) for c in coefficients)
    # Dispersion and Forchheimer drag each make a whole matrix vary.
    matrices_of_flow = sum(bool(s.dispersivity) for s in case.scalars) + (
        not case.flow.forchheimer.is_zero
    )
    # So does a map, for each field.
    matrices_of_flow += case.domain.is_mapped * (1 + scalars)
    varying += matrices_of_flow * dimension * (dimension + 1) // 2
    sources = bool(case.wells) * (1 + 3 * scalars) + sum(
        bool(f.variables & names) + bool(f.variables - names)
        for f in (*case.flow.force, *map(own_source, case.scalars))
    )
    # Work arrays of the grid, then those of each solver, and the coefficients.
    modal = 3 * (1 + scalars) * (case.domain.condensed_axis is None)
    # Pencils, within a group and among all ranks.
    groups, last = len(layout_of(case.domain, ranks).groups), case.domain.dimension - 1
    pencils = 2 * (ranks > groups) + 2 * (groups > 1 and case.domain.condensed_axis != last)
    fields = 7.0 + pencils + modal + 2 * scalars + 2 * varying + sources
    fields += case.domain.is_mapped * (2 * dimension**2 + 3 * dimension + 3)  # its metric terms
    fields += dimension * (case.flow.inertia > 0) + (not case.flow.storage.is_zero)
    # A sweep's gradients and loads, its solvers, and the vectors of its GMRES.
    fields += is_viscous * dimension * (2 * dimension + 12 + _SWEEPS)
    if (a := case.domain.condensed_axis) is not None:  # the planes of each condensation
        elements = case.domain.elements[a] / (groups if a == last else 1)
        fields += (1 + scalars) * (8 + 8 / elements) / (case.domain.degrees[a] + 1)
    whole = fields_of(case)
    newton = _ARRAYS_AN_UNKNOWN * (whole + dimension) + _NEWTON_VECTORS * whole + 4 * varying
    if workload.steady:
        fields = fields * workload.problems + newton
        if workload.eigenvalues:  # another Jacobian, SLEPc's basis, and the complex modes
            unknowns = scalars + dimension * (case.flow.inertia > 0)
            fields += newton + unknowns * (20 + 4 * (workload.eigenvalues + 10))
    elif case.time and case.time.is_imex:
        fields += state * (case.time.order + 2) + (case.time.order + 1) * scalars
    elif _takes_newton(case):
        fields += state * 6 + newton
    else:  # earlier states, the last iterate, and Anderson's history
        fields += state * 6 + 10 * scalars
    if not workload.steady and (varying or not scheme.startswith("imex")):
        fields += _STEP_VECTORS * (scalars + (varying > 0))
    # Data that jump along two axes are too rough for `tensor`.
    is_rough = sum(n > 1 for n in case.domain.elements) > 1 and any(
        len(c.variables & set(AXES)) > 1 for c in coefficients
    )
    if case.solver.preconditioner == "low-order" or (
        is_rough and case.solver.preconditioner == "auto"
    ):
        fields += (1 + scalars) * (90 if dimension == 3 else 200)
    slots = line_length(case)
    # For each entry: its value, column and place, the matrix and its factor. Then a passing copy.
    kept = 1 + dimension * is_viscous if workload.steady else None
    matrices = matrix_sizes(case)[:kept] * workload.problems
    fields += sum(5.5 * count * slots for count in matrices)
    fields += max((1.0 * count * slots for count in matrices), default=0)
    own = 8 * (fields * largest_slab(case, ranks) + 16 * sum(n**2 for n in _dense_axes(case)))
    own += _asked_for(case, ranks, workload)
    if workload.finer:
        return own + memory_needed(workload.finer, ranks, workload._replace(finer=None))
    return own + _LIBRARY_BYTES + _DATA_BYTES * bool(case.data_files)
