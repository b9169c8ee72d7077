"""Sums and maxima over the ranks that can wait, and so share one message."""

import math
from collections.abc import Callable
from itertools import chain, islice

import numpy as np

from parspec.arrays import Array
from parspec.parallel.collective import private
from parspec.parallel.runtime import Comm
from parspec.parallel.timers import TIMERS

#: Other messages on the communicator have the tags 0 and 1.
_TAG = 2


def _reduce(comm: Comm, values: Array, sums: int) -> None:
    """Sum so many values, and take the maximum of the rest, by recursive doubling.

    MPI has no such mixed operation, and Open MPI sends a very short one of its own through a single
    rank. Partners add the same two numbers, so all ranks end with the same bits.
    """
    rank, theirs = comm.rank, np.empty_like(values)
    count = 1 << comm.size.bit_length() - 1  # ranks beyond this power of 2 hand their values in

    def include() -> None:
        values[:sums] += theirs[:sums]
        np.maximum(values[sums:], theirs[sums:], out=values[sums:])

    if rank >= count:
        comm.Send(values, rank - count, _TAG)
        comm.Recv(values, rank - count, _TAG)
        return
    if has_helper := rank + count < comm.size:
        comm.Recv(theirs, rank + count, _TAG)
        include()
    for partner in (rank ^ 1 << bit for bit in range(count.bit_length() - 1)):
        comm.Sendrecv(values, partner, _TAG, theirs, partner, _TAG)
        include()
    if has_helper:
        comm.Send(values, rank + count, _TAG)


class Reductions:
    """A list that is handed in holds this rank's values, and after `settle` those of all ranks.

    All ranks hand in lists of the same lengths, and settle together.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm, self._is_shared = private(comm), comm.size > 1
        self._sums: list[list[float]] = []
        self._maxima: list[list[float]] = []
        self._late: list[Callable[[], None]] = []
        #: It is called before each message, and may hand in more.
        self.on_sending: Callable[[], None] = lambda: None

    def total(self, values: list[float]) -> list[float]:
        if self._is_shared and values:
            self._sums.append(values)
        return values

    def largest(self, values: list[float]) -> list[float]:
        """NaN is sent as infinity, since a maximum of it may differ between ranks."""
        if self._is_shared and values:
            self._maxima.append(values)
        return values

    def later(self, hand_in: Callable[[], None]) -> None:
        """For values that are not known yet. It is called when they must be."""
        self._late.append(hand_in)

    def settle(self) -> None:
        while self._late:
            self._late.pop(0)()
        if not (self._sums or self._maxima):
            return
        self.on_sending()
        kinds, self._sums, self._maxima = (self._sums, self._maxima), [], []
        sums, maxima = ([value for own in lists for value in own] for lists in kinds)
        values = np.concatenate([sums, np.fmin(maxima, math.inf)])
        with TIMERS.timing("communication"):
            _reduce(self._comm, values, len(sums))
        TIMERS.count_collective(self._comm.size, values.nbytes)
        results = iter(values.tolist())
        for own in chain(*kinds):
            own[:] = islice(results, len(own))
