"""Refuses a case that would not fit, before anything is allocated."""

import math
from typing import Any

import numpy as np

from parspec.case.schema import Case
from parspec.checks.memory import Workload, largest_slab, line_length, matrix_sizes, memory_needed
from parspec.errors import InputError
from parspec.parallel import machine
from parspec.parallel.runtime import MPI, Comm, PETSc


def require_indices(case: Case, ranks: int) -> None:
    limit = np.iinfo(PETSc.IntType).max
    advice = "or a PETSc built --with-64-bit-indices"
    for count in matrix_sizes(case):
        entries = count * line_length(case) * largest_slab(case, ranks)
        if entries > limit:
            raise InputError(
                f"an assembled matrix would have {entries:.3g} entries on one rank, more than "
                f"PETSc's indices can count ({limit:.3g}). "
                f'Use solver.operator = "matrix-free", more ranks, {advice}'
            )
    if max(1, len(case.scalars)) * math.prod(case.domain.nodes) > limit:
        raise InputError(
            f"the grid has more unknowns than PETSc's indices can count ({limit:.3g}). Use a "
            f"lower degree, {advice}"
        )


def on_this_host(comm: Comm, own: Any) -> list[Any]:
    """What each rank that shares this one's memory has to say."""
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        return list(host.allgather(own))
    finally:
        host.Free()


def is_crowded(comm: Comm, threads: int = 1) -> bool:
    """Whether some host has more threads than the cores to which its ranks are confined."""
    cores = on_this_host(comm, machine.usable_cores())
    return any(comm.allgather(threads * len(cores) > len(set().union(*cores))))


def require_resources(case: Case, comm: Comm, workload: Workload) -> None:
    require_indices(case, comm.size)
    needs = on_this_host(comm, machine.private_memory() + memory_needed(case, comm.size, workload))
    hosts = comm.allgather((sum(needs), *machine.memory_limit(len(needs))))
    needed, present, holder = max(hosts, key=lambda host: host[0] / host[1])
    if needed > present:
        assembled = 'solver.operator = "matrix-free", ' if matrix_sizes(case) else ""
        raise InputError(
            f"this case needs about {needed / 1e9:.3g} GB of memory on one machine, but {holder} "
            f"{present / 1e9:.3g} GB. Use {assembled}a lower degree, more memory or more machines"
        )
