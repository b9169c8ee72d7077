"""The libraries: which they are, whether all ranks have the same, and how fast they multiply."""

import socket
import timeit
from collections.abc import Iterator
from functools import partial

import numpy as np
import threadpoolctl

from parspec import kernels
from parspec.checks.resources import is_crowded
from parspec.doctor.finding import Finding
from parspec.errors import ParspecError
from parspec.grid import lines
from parspec.linear_stability.eigensolver import require_eigensolver
from parspec.output import hdf5
from parspec.parallel import threads
from parspec.parallel.runtime import Comm, PETSc, start_petsc, versions

#: In flops a second. The reference BLAS stays below this, and any tuned one is far above.
_SLOW_BLAS = 5e9


def product_rate(size: int = 600) -> float:
    """This core's rate of multiplying matrices, in flops a second."""
    matrix, out = np.full((size, size), 0.5), np.empty((size, size))
    return 2 * size**3 / min(timeit.repeat(lambda: np.matmul(matrix, matrix, out=out), number=1))


def examine_libraries(comm: Comm) -> Iterator[Finding]:
    start_petsc()
    found = versions()
    for rank, theirs in enumerate(everyone := comm.allgather(found)):
        if different := [f"{k} {v}" for k, v in theirs.items() if v != everyone[0][k]]:
            raise ParspecError(
                f"rank {rank} has other libraries than rank 0: {', '.join(different)}. Load the "
                "same modules and environment on every host"
            )
    yield Finding(
        "Python",
        "{python}, NumPy {numpy}, SciPy {scipy}, parspec {parspec}".format(**found),
    )
    hosts = set(comm.allgather(socket.gethostname()))
    advice = "Run 'mpiexec -n 2 parspec doctor' to try it in parallel." if comm.size == 1 else ""
    if is_crowded(comm):
        advice = "There are more ranks than cores, which makes runs slow."
    text = f"{found['mpi']}, mpi4py {found['mpi4py']}, {comm.size} rank(s) on {len(hosts)} host(s)"
    yield Finding("MPI", text, advice)
    yield Finding("PETSc", f"{found['petsc']}, {np.iinfo(PETSc.IntType).bits}-bit indices")
    try:
        yield Finding("SLEPc", ".".join(map(str, require_eigensolver().Sys.getVersion())))
    except ParspecError:
        advice = "Only 'stability' and 'sweep --stability' need it; scripts/setup installs it."
        yield Finding("SLEPc", "missing", advice)
    advice = "Ranks will write in turn. docs/install.md shows how to build a parallel h5py."
    yield Finding(
        "HDF5",
        f"{found['hdf5']}, h5py {found['h5py']}, {'parallel' if hdf5.is_parallel() else 'serial'}",
        "" if hdf5.is_parallel() or comm.size == 1 else advice,
    )
    yield _blas(comm)
    yield _kernel()
    advice = "--threads will reach only BLAS. Install again with a C compiler that has OpenMP."
    has_openmp = all(comm.allgather(threads.has_openmp()))
    yield Finding(
        "OpenMP", "in the kernels" if has_openmp else "missing", advice * (not has_openmp)
    )


def _blas(comm: Comm) -> Finding:
    own = [entry for entry in threadpoolctl.threadpool_info() if entry["user_api"] == "blas"]
    entries = [entry for listed in comm.allgather(own) for entry in listed]
    count = max((entry["num_threads"] for entry in entries), default=1)
    names = {
        f"{entry['internal_api']} {entry.get('architecture') or ''}".strip() for entry in entries
    }
    rate, advice = min(comm.allgather(product_rate())), ""
    if rate < _SLOW_BLAS:
        advice = "That is slow. Install OpenBLAS (libopenblas0-pthread on Debian) or MKL."
    if count > 1 and is_crowded(comm, count):
        advice = "There are more threads than cores. Set OMP_NUM_THREADS=1."
    text = f"{', '.join(sorted(names)) or 'unknown'}, {count} thread(s), {rate / 1e9:.1f} GFlop/s"
    return Finding("BLAS", text, advice)


def _kernel(size: int = 96) -> Finding:
    """Timed here and not as a run starts, since a run must repeat bit for bit."""
    if not kernels.compiled:
        advice = (
            "On x86 with AVX2 it makes steps up to three times as fast. It needs a C compiler and "
            "Python's headers at installation, and PARSPEC_KERNEL must not be 0."
        )
        return Finding("kernel", "not in use", advice)
    matrix, source, out = np.eye(size), np.ones((8, size, size)), np.empty((8, size, size))
    folded, dense = (
        min(timeit.repeat(partial(line, source, out), repeat=20, number=3))
        for line in (lines.Folded(matrix, lines.Kind()), lines.Dense(matrix))
    )
    advice = "Set PARSPEC_KERNEL=0 to use BLAS alone." if folded > 1.1 * dense else ""
    return Finding(
        "kernel", f"its products are {dense / folded:.1f} times as fast as BLAS's", advice
    )
