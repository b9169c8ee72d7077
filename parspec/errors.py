"""The errors that parspec expects. Each is raised on every rank at once, with one message."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

EXIT_RESUMABLE = 75


class ParspecError(Exception):
    """The system failed: a file cannot be written, or a library is missing."""

    exit_status = 1


class InputError(ParspecError):
    """The case, a flag or an input file is wrong."""

    exit_status = 2


class SolverError(ParspecError):
    """The computation failed. What was written before stays readable."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `word`, or else all of them."""
    import difflib

    names = list(known)
    folded = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(word.lower(), folded, n=1)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    return f"Known here: {', '.join(names) or 'none'}."


_trials: list[None] = []


class FunctionRefusal(Exception):
    """A user's function failed where it was only being tried."""


@contextmanager
def tentatively() -> Iterator[None]:
    """A Python function need work only at the nodes, and for the values that the fields take.

    The checks try it elsewhere too. If it fails there, this block just ends early.
    """
    _trials.append(None)
    try:
        with suppress(FunctionRefusal):
            yield
    finally:
        _trials.pop()


def is_tentative() -> bool:
    return bool(_trials)
