"""Refuses a case that would not fit, before anything is allocated."""

import math
import operator
from collections.abc import Callable
from typing import Any

from parspec.case.schema import Case
from parspec.checks.memory import (
    SPREAD,
    STEPPING,
    Footprint,
    Workload,
    largest_slab,
    line_length,
    matrix_sizes,
    memory_needed,
    spare_memory,
)
from parspec.errors import InputError
from parspec.linear.options import has_mumps
from parspec.parallel import machine, threads
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import MPI, Comm, is_countable, most_index, require_countable

#: No case takes less than this part of the rough guess at its memory.
_LEAST_SHARE = 0.4


class TooLarge(InputError):
    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(reason, advice)
        self.reason, self._advice = reason, advice

    def __str__(self) -> str:
        return f"{self.reason}. {self._advice}"


def require_indices(case: Case, ranks: int, workload: Workload = STEPPING) -> None:
    for count in matrix_sizes(case):
        entries = count * line_length(case) * largest_slab(case, ranks)
        if not is_countable(entries):
            raise InputError(
                f"an assembled matrix would have {entries:.3g} entries on one rank, more than "
                f"PETSc's indices can count ({most_index():.3g}). "
                'Use solver.operator = "matrix-free", more ranks, or a PETSc built '
                "--with-64-bit-indices"
            )
    # Direct and split solves need none. Should a run turn out to need GMRES, that refuses too.
    is_direct = case.time and case.time.is_imex and not (workload.steady or matrix_sizes(case))
    if not is_direct:
        together = workload.steady or case.solver.preconditioner == "block"
        require_countable(max(1, together * len(case.scalars)) * math.prod(case.domain.nodes))


def on_this_host(comm: Comm, own: Any) -> list[Any]:
    """What each rank that shares this one's memory has to say."""
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        return list(host.allgather(own))
    finally:
        host.Free()


def is_crowded(comm: Comm, each: int = 1) -> bool:
    """Whether some host has more threads than the cores to which its ranks are confined."""
    cores = on_this_host(comm, machine.usable_cores())
    return any(comm.allgather(each * len(cores) > len(set().union(*cores))))


def doubts_of_threads(comm: Comm, wanted: int) -> list[str]:
    if not any(comm.allgather(wanted > 1)):
        return []
    doubts = []
    if not all(comm.allgather(threads.has_openmp())):
        doubts.append("the kernels have no OpenMP, so only BLAS has threads: see 'parspec doctor'")
    if is_crowded(comm, wanted) or any(comm.allgather(len(machine.usable_cores()) < wanted)):
        doubts.append(
            f"there are fewer cores than threads ({wanted} for each rank), which is slow. Use "
            f"fewer --threads, or give each rank its cores: 'mpiexec --map-by slot:PE={wanted}', "
            f"or 'srun --cpus-per-task={wanted}'"
        )
    return doubts


def room_for_factors(case: Case, comm: Comm) -> float:
    """The bytes that one set of LU factors may take on each rank."""
    ranks = len(on_this_host(comm, None))
    free = min(comm.allgather(machine.memory_limit(ranks)[0] / ranks))
    return min(spare_memory(case, comm.size, free), math.inf if case.solver.may_factorise else 1)


def require_resources(
    case: Case,
    comm: Comm,
    workload: Workload,
    most: float | None,
    rehearse: Callable[[], Footprint | None],
) -> None:
    """The memory is measured only if a rough guess leaves a doubt."""
    require_indices(case, comm.size, workload)
    if case.solver.preconditioner == "lu":
        workload = workload._replace(has_mumps=has_mumps())

    def tightest(own: float) -> tuple[float, float, str]:
        needs = on_this_host(comm, machine.private_memory() + own)
        hosts = comm.allgather((sum(needs), *machine.memory_limit(len(needs))))
        hosts += [(host[0], most, "--max-memory is") for host in hosts if most]
        worst: tuple[float, float, str] = max(hosts, key=lambda host: host[0] / host[1])
        return worst

    guess = memory_needed(case, comm.size, workload)
    if operator.le(*tightest(SPREAD * guess)[:2]):
        return
    if operator.le(*tightest(_LEAST_SHARE * guess)[:2]):
        workload = workload._replace(footprint=on_root(comm, rehearse))
    needed, present, holder = tightest(memory_needed(case, comm.size, workload))
    if needed > present:
        assembled = 'solver.operator = "matrix-free", ' if matrix_sizes(case) else ""
        if case.solver.preconditioner == "lu":
            assembled = 'solver.preconditioner = "auto", '
        raise TooLarge(
            f"this case needs about {needed / 1e9:.3g} GB of memory on one machine, but {holder} "
            f"{present / 1e9:.3g} GB",
            f"Use {assembled}a lower degree, more memory or more machines",
        )
