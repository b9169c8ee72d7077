"""Decisions and failures that all ranks must share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from parspec.case.expression import Array
from parspec.errors import ParspecError
from parspec.parallel.ledger import LEDGER
from parspec.parallel.runtime import MPI, Comm

Outcome = TypeVar("Outcome")


def _reduce(comm: Comm, values: Any, operation: Any) -> Array:
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        with LEDGER.timing("communication"):
            comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def total(comm: Comm, values: Any) -> Array:
    return _reduce(comm, values, MPI.SUM)


def largest(comm: Comm, values: Any) -> Array:
    """NaN is sent as infinity, since MPI's maximum of a NaN may differ between ranks."""
    return _reduce(comm, np.fmin(values, np.inf) if comm.size > 1 else values, MPI.MAX)


def on_all(comm: Comm, action: Callable[[], Outcome]) -> Outcome:
    """Run `action` on each rank. If it raises a ParspecError on one, all raise it."""
    failure = None
    try:
        outcome = action()
    except ParspecError as error:
        failure = error
    for failed in comm.allgather(failure):
        if failed is not None:
            raise failed
    return outcome


def on_root(comm: Comm, action: Callable[[], Outcome]) -> Outcome:
    """Run `action` on rank 0, and share its outcome or its ParspecError."""
    return comm.bcast(on_all(comm, lambda: action() if comm.rank == 0 else None))
