"""The memory and the cores that this process may really use. Starts no MPI."""

import ctypes
import gc
import math
import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _status_bytes(name: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])


def peak_memory() -> int:
    """This process's, in bytes."""
    with suppress(OSError, IndexError):  # getrusage also counts what the parent held before exec
        return _status_bytes("VmHWM")
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def forget_peak() -> bool:
    """Give back what is free, and start the peak afresh. Returns whether the system can."""
    gc.collect()
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    with suppress(OSError):
        return bool(Path("/proc/self/clear_refs").write_text("5"))
    return False


def private_memory() -> int:
    """What this process holds now, without the libraries that all ranks share."""
    with suppress(OSError, IndexError):
        return _status_bytes("RssAnon")
    return 0


def _cgroup_limits() -> list[float]:
    """A limit may stand on any group above this process's own, in either version of cgroups."""
    limits, lines = [], ["0::/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):
                limits.append(float((_CGROUPS / controllers / folder / file).read_text()))
    return limits


def _slurm_limit(ranks_here: int) -> float:
    def setting(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    # Those of the job, as in 16(x2),8. A step may have fewer, and yet all of the job's memory.
    counts = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    cpus = max([setting("CPUS_ON_NODE"), *map(int, counts)])
    cpus = cpus or ranks_here * (setting("CPUS_PER_TASK") or 1)
    return 2**20 * (setting("MEM_PER_NODE") or setting("MEM_PER_CPU") * cpus) or math.inf


def memory_limit(ranks_here: int) -> tuple[float, str]:
    """The bytes that the ranks on this host may use together, and who says so."""
    return min(
        (float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")), "this machine has"),
        (_slurm_limit(ranks_here), "the SLURM job has"),
        *((limit, "this job or container is limited to") for limit in _cgroup_limits()),
    )


def usable_cores() -> set[str]:
    """The physical cores that this process may run on. The hyperthreads of one count once."""
    cores = set()
    allowed = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    for cpu in allowed(0):
        try:
            topology = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology")
            cores.add((topology / "thread_siblings_list").read_text().strip())
        except OSError:
            cores.add(str(cpu))
    return cores


def default_threads() -> int:
    """One for each core that SLURM gives a task. Its CPUs may be mere hyperthreads."""
    given = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(min(int(given), len(usable_cores())), 1) if given.isdecimal() else 1
