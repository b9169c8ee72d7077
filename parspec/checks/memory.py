"""The memory that a command needs. Starts no MPI.

Most of it grows with the number of nodes, and `drivers.rehearsal` measures that part. Here are the
parts that grow faster, and a rough guess at the rest for where no more is needed.
"""

import math
import operator
from dataclasses import replace
from typing import NamedTuple

from parspec.case.schema import Case
from parspec.checks.factors import case_cost, fields_of, values_per_node
from parspec.grid.axes import make_axes
from parspec.grid.layout import layout_of, size_of

#: Measured: Python, the libraries, and the first steps on a tiny grid.
STARTED_BYTES = 120e6
#: For each unknown field, the arrays that a plain IMEX run holds, an implicit one, and Newton's
#: method. Features add to them, but seldom make more than `SPREAD` times as many.
_IMEX_ARRAYS, _PICARD_ARRAYS, _NEWTON_ARRAYS, SPREAD = 15, 45, 80, 20
#: The vectors at which GMRES restarts.
_MOST_VECTORS = 250
#: A sweep holds the LU factors of its branch and of its eigenvalues. The rest is a margin.
_SETS_OF_FACTORS = 2.5
#: Measured: the bytes for each value of the whole system's matrix, with two levels of fill.
_ILU_BYTES = 130.0


class Footprint(NamedTuple):
    """What a rehearsal has found, in bytes."""

    #: What the process holds on any grid.
    constant: float
    #: None if the grid is too small to tell.
    per_node: float | None


#: For each unknown at each stage of an orbit.
_STAGE_ARRAYS = 16


class Workload(NamedTuple):
    """What a command will hold at once."""

    steady: bool = False
    eigenvalues: int = 0
    #: Steady problems at different values of a parameter.
    problems: int = 1
    #: Those of an orbit, each with its fields and its Jacobian.
    stages: int = 0
    #: The case on the grid of an error estimate.
    finer: Case | None = None
    has_mumps: bool = True
    #: That of a run, or of one steady problem.
    footprint: Footprint | None = None


STEPPING = Workload()
#: A typical one, on the halved intervals that tell its error.
ORBIT = Workload(steady=True, stages=120)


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
    needed = peak_needed(case, ranks, Workload(True, 6, 3))
    return (limit - needed) / _SETS_OF_FACTORS


def _takes_newton(case: Case) -> bool:
    """Whether its steps are sure to. Otherwise `auto` turns to it only if there is room."""
    is_asked = case.solver.iteration == "newton" or any(own.stored for own in case.scalars)
    return bool(case.time and not case.time.is_imex and is_asked)


def may_turn_to_newton(case: Case) -> bool:
    is_implicit = bool(case.time and not case.time.is_imex)
    return is_implicit and case.solver.iteration == "auto" and not _takes_newton(case)


def with_iteration(case: Case, iteration: str) -> Case:
    return replace(case, solver=replace(case.solver, iteration=iteration))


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


def matrix_bytes(case: Case, ranks: int, workload: Workload) -> float:
    """Of the matrices, whose rows lengthen with the degree, and of their Krylov vectors."""
    flow = 1 + case.domain.dimension * (case.flow.viscosity > 0)
    matrices = matrix_sizes(case)[: flow if workload.steady else None] * workload.problems
    # For each entry: its value, column and place, the matrix and its factor. Then a passing copy.
    entries = (5.5 * sum(matrices) + max(matrices, default=0)) * line_length(case)
    if matrices and case.solver.preconditioner != "lu":  # ILU's iterations grow with the grid
        entries += min(max(case.domain.nodes), _MOST_VECTORS) * len(matrices[:flow])
    own = 8 * (entries * largest_slab(case, ranks) + 16 * sum(n**2 for n in _dense_axes(case)))
    return own + _asked_for(case, ranks, workload)


def memory_needed(case: Case, ranks: int, workload: Workload = STEPPING) -> float:
    """The bytes that the largest rank holds beyond those that it would on a tiny grid."""
    unknowns, domain = fields_of(case), case.domain
    if workload.steady or _takes_newton(case):
        arrays = _NEWTON_ARRAYS * unknowns
    else:
        arrays = (_IMEX_ARRAYS if case.time and case.time.is_imex else _PICARD_ARRAYS) * unknowns
    measured = workload.footprint and workload.footprint.per_node
    fields = measured / 8 if measured else arrays
    fields += (workload.problems - 1) * _IMEX_ARRAYS * unknowns
    fields += workload.stages * _STAGE_ARRAYS * (unknowns + domain.dimension)
    if workload.eigenvalues:  # another Jacobian, SLEPc's basis, and the complex modes
        moving = len(case.scalars) + domain.dimension * (case.flow.inertia > 0)
        fields += _PICARD_ARRAYS * unknowns + moving * (20 + 4 * (workload.eigenvalues + 10))
    # Pencils, within a group and among all ranks.
    groups = len(layout_of(domain, ranks).groups)
    is_transposed = groups > 1 and domain.condensed_axis != domain.dimension - 1
    fields += 2 * (ranks > groups) + 2 * is_transposed
    own = 8 * fields * largest_slab(case, ranks) + matrix_bytes(case, ranks, workload)
    if workload.finer:
        return own + memory_needed(workload.finer, ranks, workload._replace(finer=None))
    return own


def peak_needed(case: Case, ranks: int, workload: Workload) -> float:
    """The bytes of the largest rank in all."""
    constant = workload.footprint.constant if workload.footprint else STARTED_BYTES
    return constant + memory_needed(case, ranks, workload)
