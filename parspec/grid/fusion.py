"""Loop fusion: several kernels take one band of planes after another, while it is in the cache.

Within `with grid.fused`, the kernels only note their work. It is done when the block ends, or when
one comes that needs more than its own band. Scratch fields that have been given back by then never
leave the cache. The results are those of the same calls outside of the block, to the bit.

So within such a block, NumPy and MPI may touch a field only after `flush`. The grid's own methods
see to that, and so does a direct solve.
"""

from contextlib import AbstractContextManager, nullcontext

from parspec import kernels
from parspec.arrays import Array


class Fusion:
    __slots__ = ("_pool", "_size")

    def __init__(self, pool: list[Array], size: int) -> None:
        """`pool` has the free scratch fields, each of that many values."""
        self._pool, self._size = pool, size

    def only_if(self, is_safe: bool) -> AbstractContextManager[None]:
        return self if is_safe else nullcontext()

    def __enter__(self) -> None:
        if kernels.compiled:
            kernels.compiled.fuse(self._pool, self._size)

    def __exit__(self, *exception: object) -> None:
        if kernels.compiled:
            kernels.compiled.unfuse()


def flush() -> None:
    """Do the work that waits."""
    if kernels.compiled:
        kernels.compiled.flush()
