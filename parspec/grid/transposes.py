"""Slabs, and the all-to-all that turns them into pencils along the split axis."""

import math
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.parallel.runtime import MPI, Comm
from parspec.parallel.timers import TIMERS


def share(count: int, ranks: int, rank: int) -> slice:
    """The items that `rank` owns. The first ranks own one more than the others."""
    size, extra = divmod(count, ranks)
    start = rank * size + min(rank, extra)
    return slice(start, start + size + (rank < extra))


def size_of(items: slice) -> int:
    return int(items.stop - items.start)


def block_type(shape: tuple[int, int], rows: slice, columns: slice) -> Any:
    """The MPI datatype of a block of a matrix of doubles, or None if the block is empty.

    One item of it makes a whole message, so no count or offset in bytes has to fit in an int.
    """
    sizes = [size_of(rows), size_of(columns)]
    if 0 in sizes:
        return None
    return MPI.DOUBLE.Create_subarray(shape, sizes, [rows.start, columns.start]).Commit()


class Transposer:
    """Moves a [planes, columns] matrix between slabs (some planes) and pencils (some columns)."""

    def __init__(self, comm: Comm, planes: int, columns: int) -> None:
        self._comm = comm
        all_planes = [share(planes, comm.size, rank) for rank in range(comm.size)]
        all_columns = [share(columns, comm.size, rank) for rank in range(comm.size)]
        self.planes, self.columns = all_planes[comm.rank], all_columns[comm.rank]
        self.slab_shape = height, _ = (size_of(self.planes), columns)
        self.pencil_shape = _, width = (planes, size_of(self.columns))
        self._slab_types = [block_type(self.slab_shape, slice(0, height), c) for c in all_columns]
        self._pencil_types = [block_type(self.pencil_shape, p, slice(0, width)) for p in all_planes]
        for types in (self._slab_types, self._pencil_types):
            if types[comm.rank] is not None:  # NumPy copies a rank's own block faster than MPI
                types[comm.rank].Free()
                types[comm.rank] = None

    def to_pencil(self, slab: Array, memory: Array) -> Array:
        """The pencil of `slab`, in `memory`. On one rank it is the slab itself."""
        pencil = self.pencil_for(slab, memory)
        if self._comm.size > 1:
            with TIMERS.timing("communication"):
                slab = np.ascontiguousarray(slab).reshape(self.slab_shape)
                pencil[0, self.planes] = slab[:, self.columns]
                self._exchange(slab, self._slab_types, pencil, self._pencil_types)
        return pencil

    def pencil_for(self, slab: Array, memory: Array) -> Array:
        """Where to build a pencil that `to_slab` is to move into `slab`."""
        if self._comm.size == 1:
            return slab.reshape(1, *self.pencil_shape)
        return memory[: math.prod(self.pencil_shape)].reshape(1, *self.pencil_shape)

    def to_slab(self, pencil: Array, slab: Array) -> None:
        if self._comm.size > 1:
            with TIMERS.timing("communication"):
                slab.reshape(self.slab_shape)[:, self.columns] = pencil[0, self.planes]
                self._exchange(pencil, self._pencil_types, slab, self._slab_types)

    def _exchange(self, source: Array, sent: list[Any], target: Array, received: list[Any]) -> None:
        self._comm.Alltoallw(_message(source, sent), _message(target, received))
        sizes = [block.size for block in sent if block is not None]
        TIMERS.counts.update(messages=len(sizes), bytes=sum(sizes))

    def close(self) -> None:
        for block in self._slab_types + self._pencil_types:
            if block is not None:
                block.Free()
        self._slab_types = self._pencil_types = []


def _message(array: Array, blocks: list[Any]) -> list[Any]:
    counts = [int(block is not None) for block in blocks]
    types = [MPI.DOUBLE if block is None else block for block in blocks]
    return [array, (counts, [0] * len(blocks)), types]
