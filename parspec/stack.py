"""Imports the compiled libraries, and says how to mend one that is missing. Starts no MPI."""

import gc
import glob
import importlib
import importlib.util
import os
import re
import sys
import threading
from types import ModuleType

from parspec.errors import ParspecError

#: If the user has set none of these, BLAS gets one thread for each rank.
THREAD_VARIABLES = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS")]

#: Idle threads of OpenBLAS are to sleep at once, and leave the cores to the kernels' threads.
SLEEPING_BLAS = {"OPENBLAS_THREAD_TIMEOUT": "4"}

#: Set while the first call comes from only some ranks. The others may never start PETSc, which
#: would wait for them, so its own world is then each rank alone.
IS_PARTIAL = threading.Event()
#: Set if the process is our own, and not a user's program.
IS_COMMAND = threading.Event()

#: A lone process needs no daemon of Open MPI, no fabric and no list of devices. Looking for them
#: would take a quarter of a second.
_ALONE = {
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self",
    "OMPI_MCA_osc": "^ucx,rdma,pt2pt",
    "HWLOC_COMPONENTS": "-gl,-opencl,-pci,-linuxio",
    "HWLOC_PLUGINS_PATH": "",
}

_BINDING_VARIABLES = "OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY"
#: Those that the launcher gave this process.
_CPUS = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None

_DEBIAN_PACKAGES = {
    "mpi4py": "python3-mpi4py openmpi-bin",
    "petsc4py": "python3-petsc4py python3-petsc4py-real",
    "slepc4py": "python3-slepc4py python3-slepc4py-real",
    "h5py": "python3-h5py-mpi python3-h5py",
}

# Launchers' variables for the number of ranks and for this one's. mpiexec inside a SLURM job
# sets its own beside SLURM's, so the order matters.
_LAUNCHERS = [
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
]


#: What lets an MPI library join the other tasks of a SLURM step.
_STEP_VARIABLES = r"PMI_|PMIX_(?!MCA_)|SLURM_(STEP_?ID|STEP_NUM_TASKS|PMIX?2?_)"


def is_under_mpiexec() -> bool:
    return "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ


def _in_shell_of_step() -> bool:
    """Whether this was typed into `srun --pty bash`, and so only inherits the step's variables.

    An interactive shell gives each command a process group of its own. A wrapper script does not.
    """
    if is_under_mpiexec() or "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        return os.getpgid(int(os.environ["SLURM_TASK_PID"])) != os.getpgrp()
    except (KeyError, ValueError, OSError):
        return True


def launched() -> tuple[int, int]:
    """The number of processes that the launcher started, and this one's rank among them."""
    for size, rank in () if _in_shell_of_step() else _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def _leave_inherited_step() -> None:
    """MPI would wait for ever for the other tasks of the shell's step."""
    if _in_shell_of_step():
        for name in [name for name in os.environ if re.match(_STEP_VARIABLES, name)]:
            del os.environ[name]


def start_alone_quickly() -> None:
    """Only in our own process, since a user's program might launch others with these settings."""
    if IS_COMMAND.is_set() and launched()[0] == 1:
        os.environ.update({k: v for k, v in _ALONE.items() if k not in os.environ})
        sys.setdlopenflags(os.RTLD_LAZY)  # most functions of PETSc's 100 libraries are never called


def keep_cpus() -> None:
    """To follow the loading of any library that may bring OpenMP.

    If asked to bind its threads, that confines the loading thread to one CPU. Every thread that
    BLAS starts later would inherit this. OpenMP's own threads are still bound afterwards.
    """
    if _CPUS and any(name in os.environ for name in _BINDING_VARIABLES):
        os.sched_setaffinity(0, _CPUS)


def _ask_for_no_concurrent_mpi() -> None:
    """mpi4py would ask for "multiple", for which Open MPI may give up UCX, and so InfiniBand.

    No two of our threads call MPI, but a program may call parspec from any one of its own.
    What the user has chosen, in mpi4py.rc or by MPI4PY_RC_THREAD_LEVEL, stands.
    """
    if "mpi4py.MPI" not in sys.modules:
        settings = require("mpi4py").rc
        if "thread_level" not in vars(settings):
            settings.thread_level = "funneled" if IS_COMMAND.is_set() else "serialized"


def require(name: str) -> ModuleType:
    """Import a module of mpi4py, petsc4py, slepc4py or h5py."""
    package = name.partition(".")[0]
    _leave_inherited_step()
    if package == "h5py" and launched()[0] > 1:
        # Debian's h5py does not know srun, and would pick its serial build.
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
    if name == "mpi4py.MPI" or (package == "h5py" and launched()[0] > 1):
        _ask_for_no_concurrent_mpi()
    if package not in sys.modules and package in ("petsc4py", "slepc4py"):
        _find_debian_build(package)
    try:
        module = importlib.import_module(name)
        keep_cpus()
        if getattr(module, "__file__", None) is None:  # a bare folder imports, as a namespace
            raise ImportError(f"only a part of it is installed, in {', '.join(module.__path__)}")
        return module
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise ParspecError(
            f"cannot load {package}: {reason}\n"
            "Run scripts/setup in the parspec checkout, or load your site's module for it.\n"
            f"On Debian or Ubuntu: apt-get install {_DEBIAN_PACKAGES[package]}, and make the "
            "virtual environment with /usr/bin/python3 -m venv --system-site-packages.\n"
            "With pip, build it against this machine's MPI and NumPy: pip install "
            f"--force-reinstall --no-deps --no-binary {package} {package} (see docs/install.md)."
        ) from error


def _find_debian_build(package: str) -> None:
    """Debian leaves petsc4py and slepc4py off the path until PETSC_DIR and SLEPC_DIR are set."""
    debian_python = "/usr/lib/python3/dist-packages" in sys.path
    if debian_python and importlib.util.find_spec(package) is None:
        builds = f"/usr/lib/{package.removesuffix('4py')}dir/*/*-real/lib/python3/dist-packages"
        sys.path.extend(sorted(glob.glob(builds))[-1:])


#: Imports make many objects and no garbage, so until then Python is to look for it this seldom.
_IMPORTING = (200_000, 10, 10)
_USUAL = gc.get_threshold()


def start_importing() -> None:
    """For a process of our own. It spares a twentieth of a short command."""
    IS_COMMAND.set()
    gc.set_threshold(*_IMPORTING)


def finish_importing() -> None:
    if gc.get_threshold() == _IMPORTING:
        gc.freeze()
        gc.set_threshold(*_USUAL)
