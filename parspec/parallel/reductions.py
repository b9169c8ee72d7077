"""Sums and maxima over the ranks that can wait, and so share one message."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parspec.parallel.runtime import MPI, Comm
from parspec.parallel.timers import TIMERS


def _sum_and_maximum(ours: Any, theirs: Any, datatype: Any) -> None:
    """Each item is a pair, so that MPI may cut the message anywhere."""
    new, found = np.frombuffer(ours), np.frombuffer(theirs)
    found[::2] += new[::2]
    np.maximum(found[1::2], new[1::2], out=found[1::2])


_BOTH = MPI.Op.Create(_sum_and_maximum, commute=True)


class Reductions:
    """A list that is handed in holds this rank's values, and after `settle` those of all ranks.

    All ranks hand in lists of the same lengths, and settle together.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm, self._is_shared = comm, comm.size > 1
        self._sums: list[list[float]] = []
        self._maxima: list[list[float]] = []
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

    def settle(self) -> None:
        if not (self._sums or self._maxima):
            return
        self.on_sending()
        kinds, self._sums, self._maxima = (self._sums, self._maxima), [], []
        sums, maxima = ([value for own in lists for value in own] for lists in kinds)
        pairs = np.zeros((max(len(sums), len(maxima)), 2))
        pairs[: len(sums), 0], pairs[: len(maxima), 1] = sums, np.fmin(maxima, math.inf)
        with TIMERS.timing("communication"):
            self._comm.Allreduce(MPI.IN_PLACE, [pairs, MPI.C_DOUBLE_COMPLEX], _BOTH)
        TIMERS.count_collective(self._comm.size, pairs.nbytes)
        for lists, results in zip(kinds, pairs.T.tolist(), strict=True):
            for own in lists:
                own[:], results = results[: len(own)], results[len(own) :]
