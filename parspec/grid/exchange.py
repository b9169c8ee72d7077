"""Moves blocks of a matrix on each rank into another matrix on other ranks."""

from collections.abc import Mapping
from typing import Any

from parspec.arrays import Array
from parspec.grid.fusion import flush
from parspec.grid.layout import size_of
from parspec.parallel.collective import private
from parspec.parallel.runtime import MPI, Comm
from parspec.parallel.timers import TIMERS

#: Rows and columns.
Block = tuple[slice, slice]


def block_type(shape: tuple[int, int], rows: slice, columns: slice) -> Any:
    """The MPI datatype of a block of a matrix of doubles.

    One item of it makes a whole message, so no count or offset in bytes has to fit in an int.
    """
    sizes = [size_of(rows), size_of(columns)]
    return MPI.DOUBLE.Create_subarray(shape, sizes, [rows.start, columns.start]).Commit()


class Side:
    """A matrix, and the block of it that this rank shares with each of some others."""

    def __init__(self, comm: Comm, shape: tuple[int, int], blocks: Mapping[int, Block]) -> None:
        self._comm, self.shape = private(comm), shape
        blocks = {rank: own for rank, own in blocks.items() if min(map(size_of, own)) > 0}
        self._own = blocks.pop(comm.rank, None)  # NumPy copies it faster than MPI
        # Each rank starts with the next, so that not all start with the same.
        turns = sorted(blocks, key=lambda rank: (rank - comm.rank) % comm.size)
        self._types = {rank: block_type(shape, *blocks[rank]) for rank in turns}
        self._bytes = sum(kind.size for kind in self._types.values())

    def send(self, source: Array, other: "Side", target: Array) -> None:
        """From this side's matrix to the other's."""
        comm = self._comm
        flush()
        with TIMERS.timing("communication"):
            requests = [
                comm.Irecv([target, 1, kind], rank, 0) for rank, kind in other._types.items()
            ]
            requests += [
                comm.Isend([source, 1, kind], rank, 0) for rank, kind in self._types.items()
            ]
            if self._own:
                target.reshape(other.shape)[other._own] = source.reshape(self.shape)[self._own]
            MPI.Request.Waitall(requests)
        TIMERS.counts.update(messages=len(self._types), bytes=self._bytes)

    def close(self) -> None:
        while self._types:
            self._types.popitem()[1].Free()
