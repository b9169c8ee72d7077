"""Decisions and failures that all ranks must share.

Ranks may have different processors, on which BLAS, LAPACK and even exp or pow round differently,
and eigenvectors have other signs. So whatever steers a branch, or must match between ranks, is
either the result of a reduction, which MPI makes the same on all, or passes through `agreed` or
`on_root`. Only + − × / and sqrt may be applied to it afterwards.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from parspec.arrays import Array
from parspec.errors import ParspecError
from parspec.parallel.aborting import ending_all
from parspec.parallel.runtime import MPI, Comm
from parspec.parallel.timers import TIMERS

Outcome = TypeVar("Outcome")

_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free())


def private(comm: Comm) -> Comm:
    """A copy that lives as long as `comm`, so that no message meets one of the caller's own."""
    if comm.size == 1:
        return comm
    if comm.Get_attr(_PRIVATE) is None:
        comm.Set_attr(_PRIVATE, comm.Dup())
    return comm.Get_attr(_PRIVATE)


def _reduce(comm: Comm, values: Any, operation: Any) -> Array:
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        with TIMERS.timing("communication"):
            comm.Allreduce(MPI.IN_PLACE, result, operation)
        TIMERS.count_collective(comm.size, result.nbytes)
    return result


def total(comm: Comm, values: Any) -> Array:
    return _reduce(comm, values, MPI.SUM)


def largest(comm: Comm, values: Any) -> Array:
    """NaN is sent as infinity, since MPI's maximum of a NaN may differ between ranks."""
    return _reduce(comm, np.fmin(values, np.inf) if comm.size > 1 else values, MPI.MAX)


def agreed(comm: Comm, value: Outcome) -> Outcome:
    """Rank 0's version of a value that every rank has worked out for itself."""
    if comm.size == 1:
        return value
    TIMERS.count_collective(comm.size, 0)
    with TIMERS.timing("communication"):
        return comm.bcast(value)


def on_all(comm: Comm, action: Callable[[], Outcome]) -> Outcome:
    """Run `action` on each rank. If it raises a ParspecError on one, all raise it."""
    if comm.size == 1:
        return action()
    failure = None
    TIMERS.count_collective(comm.size, 0)
    try:
        with ending_all(comm):
            outcome = action()
    except ParspecError as error:
        failure = error
    for failed in comm.allgather(failure):
        if failed is not None:
            raise failed
    return outcome


def on_root(comm: Comm, action: Callable[[], Outcome]) -> Outcome:
    """Run `action` on rank 0, and share its outcome or its ParspecError."""
    outcome: Any = on_all(comm, lambda: action() if comm.rank == 0 else None)
    return agreed(comm, outcome)


def led_by_root(
    comm: Comm, lead: Callable[[Callable[[Any], Any]], Outcome], serve: Callable[[Any], Any]
) -> Outcome:
    """As `on_root`, for a `lead` that needs all ranks now and then. The function that it is given
    makes them `serve` a task together, which must not be None, and must raise no ParspecError.
    """

    def take_part() -> Any:
        if comm.rank:
            while (task := agreed(comm, None)) is not None:
                serve(task)
            return None
        try:
            outcome = lead(lambda task: serve(agreed(comm, task)))
        except ParspecError:
            agreed(comm, None)
            raise
        agreed(comm, None)
        return outcome

    outcome: Outcome = on_all(comm, take_part)
    return agreed(comm, outcome)
