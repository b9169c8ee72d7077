"""Notes USR1, TERM and INT, so that a run can stop between steps. Light enough to load first."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOPS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_received: list[int] = []
_depth: list[None] = []
_continued: list[int] = []


def _note(number: int, frame: object) -> None:
    if number == signal.SIGINT and number in _received:
        signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C does not wait
        signal.raise_signal(number)
    _received.append(number)


def _note_continuation(number: int, frame: object) -> None:
    _continued.append(number)


def received() -> int:
    """The number of the first signal since `catching` began, or 0."""
    return _received[0] if _received else 0


def was_suspended() -> bool:
    """Whether this process has been stopped and continued since the last call."""
    suspended = bool(_continued)
    _continued.clear()
    return suspended


def ignore() -> None:
    """For a process that is about to exit: a late signal would change its status."""
    for number in _STOPS:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def catching() -> Iterator[None]:
    """It may be nested: once around start-up, and again after MPI and PETSc have had their say."""
    is_main = threading.current_thread() is threading.main_thread()
    handlers = dict.fromkeys(_STOPS, _note) | {signal.SIGCONT: _note_continuation}
    before = {number: signal.signal(number, handlers[number]) for number in handlers if is_main}
    _depth.append(None)
    try:
        yield
    finally:
        _depth.pop()
        if not _depth:
            _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
