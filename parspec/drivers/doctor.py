"""`doctor`: try each part of the stack for real, and say how to mend what fails."""

import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import threadpoolctl

from parspec import examples
from parspec.analysis.stability import require_eigensolver
from parspec.case.load import load_case
from parspec.drivers.request import Request
from parspec.drivers.run import run_case
from parspec.errors import ParspecError
from parspec.grid.lines import HAS_KERNEL
from parspec.output import files, hdf5
from parspec.output.result import Result
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import MPI, PETSc, versions


def product_rate(size: int = 600) -> float:
    """This core's rate of multiplying matrices, in flops a second."""
    matrix, out, best = np.full((size, size), 0.5), np.empty((size, size)), np.inf
    for _ in range(8):
        start = time.perf_counter()
        np.matmul(matrix, matrix, out=out)
        best = min(best, time.perf_counter() - start)
    return 2 * size**3 / best


def examine() -> None:
    comm, found = MPI.COMM_WORLD, versions()

    def tell(part: str, text: str, advice: str = "") -> None:
        if comm.rank == 0:
            print(
                f"{'note' if advice else 'ok':5}{part:8}{text}"
                + (f"\n{'':13}{advice}" if advice else ""),
                flush=True,
            )

    tell(
        "Python",
        f"{found['python']}, NumPy {found['numpy']}, SciPy {found['scipy']}, parspec "
        f"{found['parspec']}",
    )
    hosts = set(comm.allgather(MPI.Get_processor_name()))
    alone = "Run 'mpiexec -n 2 parspec doctor' to try it in parallel." if comm.size == 1 else ""
    tell(
        "MPI",
        f"{found['mpi']}, mpi4py {found['mpi4py']}, {comm.size} rank(s) on {len(hosts)} host(s)",
        alone,
    )
    tell(
        "PETSc",
        f"{found['petsc']}, {np.iinfo(PETSc.IntType).bits}-bit indices",
    )
    try:
        tell("SLEPc", ".".join(map(str, require_eigensolver().Sys.getVersion())))
    except ParspecError:
        tell(
            "SLEPc",
            "missing",
            "Only 'stability' and 'sweep --stability' need it; scripts/setup installs it.",
        )
    in_turn = (
        ""
        if hdf5.is_parallel() or comm.size == 1
        else "Ranks will write in turn. docs/install.md shows how to build a parallel h5py."
    )
    tell(
        "HDF5",
        f"{found['hdf5']}, h5py {found['h5py']}, {'parallel' if hdf5.is_parallel() else 'serial'}",
        in_turn,
    )
    libraries = [entry for entry in threadpoolctl.threadpool_info() if entry["user_api"] == "blas"]
    threads, rate = max((entry["num_threads"] for entry in libraries), default=1), product_rate()
    names = ", ".join(sorted({entry["internal_api"] for entry in libraries})) or "unknown"
    advice = (
        "That is slow. Install OpenBLAS (libopenblas0-pthread on Debian) or MKL."
        if rate < 5e9
        else ""
    )
    if threads > 1 and threads * comm.size > len(hosts) * (os.cpu_count() or 1):
        advice = "There are more threads than cores. Set OMP_NUM_THREADS=1."
    tell("BLAS", f"{names}, {threads} thread(s), {rate / 1e9:.1f} GFlop/s", advice)
    missing = (
        "Steps take up to twice as long. Install a C compiler and Python's headers, "
        "then parspec again."
    )
    tell(
        "kernel",
        *(
            ["the folded matrix product is compiled"]
            if HAS_KERNEL
            else ["not compiled, or no AVX2", missing]
        ),
    )
    tell("solver", _trial_run())


def _trial_run() -> str:
    """In the working folder if it can be, since that is the file system that runs will use."""
    comm = MPI.COMM_WORLD

    def make_folder() -> Path:
        with files.writing(Path.cwd()):
            return Path(
                tempfile.mkdtemp(".out", "doctor-", "." if os.access(".", os.W_OK) else None)
            )

    folder, degree = on_root(comm, make_folder), max(20, comm.size)
    try:
        case = load_case(
            examples.paths()["paper-space"], [("domain.degree", degree), ("time.end", 0.1)]
        )
        run_case(case, Request(folder, quiet=True, warns=False))
        error = on_root(
            comm, lambda: abs(Result(folder).snapshots[-1].evaluate("T", 0.0, 0.5) - 0.3)
        )
    finally:
        on_root(comm, lambda: shutil.rmtree(folder, ignore_errors=True))
    if not error < 1e-4:
        raise ParspecError(
            f"a trial run is wrong by {error:.2g}. Suspect the BLAS: try another, or set "
            "OPENBLAS_CORETYPE"
        )
    return f"a trial run was solved, written and read back, with an error of {error:.0e}"
