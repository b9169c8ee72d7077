"""The cost model: memory, flops, bytes and messages for the largest rank, before any allocation."""

import math
import os
import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parspec.case.expression import SCALARS
from parspec.case.schema import Case
from parspec.errors import InputError
from parspec.grid.fourier import fft_flops, uses_fft
from parspec.grid.lines import folds
from parspec.parallel.runtime import MPI, Comm, PETSc

#: Measured: what HDF5, PETSc's solvers and BLAS's buffers add to a process that has started.
_LIBRARY_BYTES = 15e6


class StepCost(NamedTuple):
    flops: float
    bytes: float
    messages: int


def peak_memory() -> int:
    """This process's, in bytes."""
    with suppress(OSError):  # getrusage also counts what the parent held before exec
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def largest_slab(case: Case, ranks: int) -> int:
    *across, planes = case.domain.nodes
    return math.ceil(planes / ranks) * math.prod(across)


def direct_step_cost(case: Case, ranks: int) -> StepCost:
    """Of an `imex2` step with constant coefficients in a closed box, on rank 0 (the largest).

    Along each axis, the pressure and each scalar take a transform there, one back and a
    derivative. A force takes one more derivative, unless it acts along one walled axis alone.
    Along the split axis each derivative, and each pair of transforms, takes two transposes.
    """
    *across, planes = case.domain.nodes
    slab, columns = largest_slab(case, ranks), math.ceil(math.prod(across) / ranks)
    driven = [case.flow.inertia > 0 or not force.is_zero for force in case.flow.force]
    fields, flops = 1 + len(case.scalars), 0.0
    for axis, (nodes, periodic) in enumerate(
        zip(case.domain.nodes, case.domain.periodic, strict=True)
    ):
        derivatives = fields + (driven[axis] and (periodic or sum(driven) > 1))
        if periodic and uses_fft(nodes):
            per_node = fft_flops(nodes) * 2 * (fields + derivatives)
        else:
            per_node = (
                (1 if folds(nodes) and not periodic else 2) * nodes * (2 * fields + derivatives)
            )
        flops += per_node * (slab if axis < len(across) else planes * columns)
    round_trips, own = fields + derivatives, math.ceil(planes / ranks) * columns
    return StepCost(
        flops,
        8.0 * round_trips * (slab + planes * columns - 2 * own),
        2 * round_trips * (ranks - 1),
    )


def _matrix_sizes(case: Case) -> list[int]:
    """The number of fields in each assembled matrix."""
    count = len(case.scalars)
    if case.solver.operator != "assembled":
        return []
    crossed = sum(len(scalar.diffusion) for scalar in case.scalars) == 4
    together = case.solver.preconditioner == "block" or (
        crossed and case.time and case.time.scheme == "imex2"
    )
    return [1, 2] if count == 2 and together else [1] * (1 + count)


def memory_needed(case: Case, ranks: int) -> float:
    """The bytes that `run` adds to the largest rank, from a count of its arrays."""
    scalars, dimension = len(case.scalars), case.domain.dimension
    state = scalars + 1 + dimension
    scheme = case.time.scheme if case.time else "euler"
    automatic = bool(case.time and case.time.step is None)
    coefficients = [
        *case.flow.alpha,
        *(c for s in case.scalars for c in (s.capacity, *s.diffusion.values())),
    ]
    varying = sum(bool(c.variables - {"t"}) for c in coefficients)
    sources = sum(
        bool(f.variables & SCALARS) + bool(f.variables - SCALARS)
        for f in (*case.flow.force, *(s.source for s in case.scalars))
    )
    # Work arrays of the grid, then those of each solver, and the coefficients.
    fields = 7.0 + 2 * (ranks > 1) + 3 * (1 + scalars) + 2 * scalars + 2 * varying + sources
    fields += dimension * (case.flow.inertia > 0)
    if scheme == "imex2":
        fields += state * (3 + automatic) + 2 * scalars
    else:  # earlier states, the last iterate, and Anderson's history
        fields += state * (5 + (scheme == "bdf2")) + 10 * scalars
    if varying or scheme != "imex2":
        fields += 18 * (scalars + (varying > 0))  # Krylov vectors
    if case.solver.preconditioner == "low-order":
        fields += (1 + scalars) * (90 if dimension == 3 else 200)
    slots = sum(case.domain.nodes)
    # For each entry: its value, column and place, the matrix and its factor. Then a passing copy.
    fields += sum(5.5 * count**2 * slots for count in _matrix_sizes(case))
    fields += max((1.0 * count**2 * slots for count in _matrix_sizes(case)), default=0)
    walled = {
        n
        for n, periodic in zip(case.domain.nodes, case.domain.periodic, strict=True)
        if not periodic
    }
    return (
        8 * (fields * largest_slab(case, ranks) + 16 * sum(n**2 for n in walled)) + _LIBRARY_BYTES
    )


def machine_memory() -> float:
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(KeyError, ValueError):
        limits.append(float(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    return min(limits)


def require_indices(case: Case, ranks: int) -> None:
    limit = np.iinfo(PETSc.IntType).max
    advice = "or a PETSc built --with-64-bit-indices"
    for count in _matrix_sizes(case):
        entries = count**2 * sum(case.domain.nodes) * largest_slab(case, ranks)
        if entries > limit:
            raise InputError(
                f"an assembled matrix would have {entries:.3g} entries on one rank, more than "
                "PETSc's "
                f"indices can count ({limit:.3g}). "
                f'Use solver.operator = "matrix-free", more ranks, {advice}'
            )
    if max(1, len(case.scalars)) * math.prod(case.domain.nodes) > limit:
        raise InputError(
            f"the grid has more unknowns than PETSc's indices can count ({limit:.3g}). Use a "
            f"lower degree, {advice}"
        )


def require_room(case: Case, comm: Comm) -> None:
    require_indices(case, comm.size)
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    here = node.size * memory_needed(case, comm.size), machine_memory()
    node.Free()
    needed, present = max(comm.allgather(here), key=lambda pair: pair[0] / pair[1])
    if needed > present:
        assembled = 'solver.operator = "matrix-free", ' if _matrix_sizes(case) else ""
        raise InputError(
            f"this case needs about {needed / 1e9:.3g} GB of memory on a machine that has "
            f"{present / 1e9:.3g} GB. Use {assembled}a lower degree, or more machines"
        )
