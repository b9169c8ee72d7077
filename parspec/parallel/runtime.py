"""Starts MPI and PETSc. Every other module takes them from here."""

import os
import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy

from parspec import stack
from parspec.errors import InputError, ParspecError
from parspec.parallel import threads
from parspec.parallel.timers import TIMERS
from parspec.stack import THREAD_VARIABLES, launched, require
from parspec.version import VERSION

Comm: TypeAlias = Any


@cache
def start_petsc() -> Any:
    petsc4py = require("petsc4py")
    vendor, _ = MPI.get_vendor()
    if "petsc4py.PETSc" not in sys.modules:
        # PETSc is to see neither our flags nor our signals. Loading the library is a step of its
        # own, so that a broken build is reported before it is asked to start.
        world = MPI.COMM_SELF if stack.IS_PARTIAL.is_set() else None
        try:
            petsc4py.init(["parspec", "-no_signal_handler", "-options_left", "0"], comm=world)
        except (ImportError, RuntimeError, ValueError) as error:
            raise ParspecError(
                f"cannot start PETSc: {error}\nRebuild PETSc and petsc4py against the MPI that "
                f"mpi4py uses ({vendor}) and this NumPy, or run scripts/setup (docs/install.md)."
            ) from error
    petsc = require("petsc4py.PETSc")
    if petsc.ScalarType is not numpy.float64:
        raise ParspecError(
            f"this PETSc computes in {numpy.dtype(petsc.ScalarType)}. Set PETSC_DIR to a build "
            "with real, double-precision scalars (on Debian, python3-petsc4py-real)."
        )
    return petsc


def has_petsc() -> bool:
    return bool(start_petsc.cache_info().currsize)


class _OnDemand:
    """Loading PETSc takes a fifth of a short command, and direct solves do without it."""

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := getattr(start_petsc(), name))
        return found


def _may_wait_for_petsc() -> bool:
    """Not on several ranks, which must start it together, nor if it might find options."""
    files = ".petscrc", "petscrc", os.path.expanduser("~/.petscrc")
    has_options = any(name.startswith("PETSC_OPTIONS") for name in os.environ)
    is_lone = stack.IS_COMMAND.is_set() and MPI.COMM_WORLD.size == 1
    return is_lone and not (has_options or any(map(os.path.exists, files)))


MPI: Any = require("mpi4py.MPI")
if launched()[0] > 1 and MPI.COMM_WORLD.size == 1:
    raise ParspecError(
        f"the launcher started {launched()[0]} processes, but each is alone in its MPI "
        f"({MPI.get_vendor()[0]}): launcher and library do not match. Use the mpiexec of the MPI "
        "that mpi4py was built with, or srun --mpi=pmix (or pmi2)."
    )
PETSc: Any = _OnDemand() if _may_wait_for_petsc() else start_petsc()
if not any(name in os.environ for name in THREAD_VARIABLES):
    threads.limit_libraries(1, None)  # the idle threads of MUMPS would spin on other ranks' cores


def most_index() -> int:
    return int(numpy.iinfo(PETSc.IntType).max)


def is_countable(count: int) -> bool:
    return count < 2**31 or count <= most_index()


def require_countable(unknowns: int) -> None:
    if not is_countable(unknowns):
        raise InputError(
            "an iterative solve would have more unknowns than PETSc's indices can count "
            f"({most_index():.3g}). Use an IMEX scheme with coefficients that allow direct solves, "
            "a lower degree, or a PETSc built --with-64-bit-indices"
        )


@cache
def _scipy_version() -> str:
    """Without importing SciPy, which many runs do not need."""
    spec = find_spec("scipy")
    assert spec and spec.origin
    return str(runpy.run_path(os.path.join(os.path.dirname(spec.origin), "version.py"))["version"])


def _petsc_version() -> str:
    """petsc4py is released with it, under the same numbers."""
    if has_petsc():
        return ".".join(map(str, PETSc.Sys.getVersion()))
    return str(require("petsc4py").__version__)


def versions() -> dict[str, str]:
    h5py = require("h5py")
    vendor, release = MPI.get_vendor()
    return {
        "parspec": VERSION,
        "python": sys.version.split()[0],
        "numpy": numpy.__version__,
        "scipy": _scipy_version(),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "mpi4py": sys.modules["mpi4py"].__version__,
        "petsc": _petsc_version(),
        "h5py": h5py.__version__,
        "hdf5": h5py.version.hdf5_version,
    }


@contextmanager
def stage(name: str) -> Iterator[None]:
    """A stage of PETSc's -log_view."""
    if not has_petsc():
        yield
        return
    logged = PETSc.Log.Stage(name)
    logged.push()
    try:
        yield
    finally:
        logged.pop()


@contextmanager
def setting_up() -> Iterator[None]:
    with stage("parspec setup"), TIMERS.timing("setup"):
        yield


@contextmanager
def writing_output() -> Iterator[None]:
    with stage("parspec output"), TIMERS.timing("output"):
        yield
