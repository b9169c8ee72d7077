"""The threads of each rank: those of OpenMP in the kernels, and as many for BLAS. Starts no MPI."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from parspec import kernels, stack

_counts = [1]


def count() -> int:
    """Those that the kernels have now."""
    return _counts[-1]


def has_openmp() -> bool:
    return hasattr(kernels.compiled, "openmp")


def limit_libraries(threads: int, kind: str | None = "blas") -> AbstractContextManager[Any]:
    """From now on, or until the end of a `with` block. With no `kind`, those of OpenMP too."""
    import scipy.linalg  # noqa: F401  (it may bring a BLAS of its own)
    import threadpoolctl  # both are slow to import

    stack.keep_cpus()
    limits: AbstractContextManager[Any] = threadpoolctl.threadpool_limits(threads, kind)
    return limits


@contextmanager
def using(threads: int) -> Iterator[None]:
    """With one, BLAS is left at one, or at what the user's own variables have given it."""
    with limit_libraries(threads) if threads > 1 else nullcontext():
        _counts.append(kernels.compiled.use_threads(threads) if kernels.compiled else 1)
        try:
            yield
        finally:
            _counts.pop()
            if kernels.compiled:
                kernels.compiled.use_threads(count())
