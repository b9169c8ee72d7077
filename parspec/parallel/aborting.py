"""Ends all ranks when one fails alone, since the others would wait for it for ever."""

import functools
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from parspec.errors import ParspecError, is_tentative

_ADVICE = (
    "What was written is whole. If the traceback ends in a function of yours, mend that; if memory "
    "ran out, lower the degree; otherwise run 'parspec doctor', and report this as a bug."
)
_recorders: list[Callable[[str], None]] = []


def describe_failure(comm: Any, error: BaseException) -> str:
    return f"rank {comm.rank} failed: {type(error).__name__}: {error}"


@contextmanager
def recording_aborts(record: Callable[[str], None]) -> Iterator[None]:
    """Let `record` note the reason before the ranks are ended."""
    _recorders.append(record)
    try:
        yield
    finally:
        _recorders.pop()


@contextmanager
def ending_all(
    comm: Any, shared: tuple[type[BaseException], ...] = (ParspecError,)
) -> Iterator[None]:
    """Any exception, `sys.exit` too, ends all ranks, except the kinds that they raise together."""
    try:
        yield
    except BaseException as error:
        if comm.size == 1 or isinstance(error, shared):
            raise
        message = describe_failure(comm, error)
        try:
            with suppress(OSError):
                print(f"{traceback.format_exc()}error: {message}\n{_ADVICE}", file=sys.stderr)
                sys.stderr.flush()
            for record in _recorders:
                record(message)
        finally:  # whatever else goes wrong, the other ranks must not be left waiting
            comm.Abort(1)
        raise


def with_guarded_functions(comm: Any, entry: Any) -> Any:
    """A part of a case, in which whatever a user's function raises on one rank ends them all."""
    if isinstance(entry, Mapping):
        return {key: with_guarded_functions(comm, item) for key, item in entry.items()}
    if isinstance(entry, list | tuple):
        return [with_guarded_functions(comm, item) for item in entry]
    if not callable(entry) or comm.size == 1:
        return entry

    @functools.wraps(entry)
    def guarded(**arguments: Any) -> Any:
        with ending_all(comm, shared=(Exception,) if is_tentative() else ()):
            return entry(**arguments)

    guarded.__name__ = getattr(entry, "__name__", "")  # a resumed run compares it
    return guarded
