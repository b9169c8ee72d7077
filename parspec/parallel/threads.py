"""The threads of each rank: those of OpenMP in the kernels, and as many for BLAS. Starts no MPI."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import threadpoolctl

from parspec import kernels
from parspec.stack import THREAD_VARIABLES

_counts = [1]


def count() -> int:
    """Those that the kernels have now."""
    return _counts[-1]


def has_openmp() -> bool:
    return hasattr(kernels.compiled, "openmp")


@contextmanager
def using(threads: int) -> Iterator[None]:
    """With one thread, BLAS keeps any count that the user's own variables have given it."""
    is_free = threads == 1 and any(name in os.environ for name in THREAD_VARIABLES)
    with nullcontext() if is_free else threadpoolctl.threadpool_limits(threads, "blas"):
        _counts.append(kernels.compiled.use_threads(threads) if kernels.compiled else 1)
        try:
            yield
        finally:
            _counts.pop()
            if kernels.compiled:
                kernels.compiled.use_threads(count())
