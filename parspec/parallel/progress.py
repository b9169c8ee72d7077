"""Lets a long solve say where it is, and end on a signal or at the wall time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from parspec.errors import EXIT_RESUMABLE
from parspec.parallel.deadlines import Deadlines, Stop

#: A solve that has said nothing for so many seconds tells where it is.
QUIET_SECONDS = 5.0
#: One that has taken less is finished first, so that even the shortest job gets somewhere.
GRACE_SECONDS = 2.0


class Interrupted(Exception):
    """Raised on all ranks. Whatever was being solved is dropped."""

    exit_status = EXIT_RESUMABLE

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class Progress:
    def __init__(self) -> None:
        self._listener: tuple[Callable[[str], None], Deadlines] | None = None
        self._stages: list[Callable[[], str]] = []
        self.restart()

    @contextmanager
    def heard(self, say: Callable[[str], None], deadlines: Deadlines) -> Iterator[None]:
        """Within this block, the ranks of the deadlines must all beat together."""
        before, self._listener = self._listener, (say, deadlines)
        self.restart()
        try:
            yield
        finally:
            self._listener = before

    def restart(self) -> None:
        """A step or a point has been reached, from which a command could resume."""
        self._started = self._spoken = monotonic()

    @contextmanager
    def stage(self, text: Callable[[], str]) -> Iterator[None]:
        """What is said within this block starts with the text."""
        self._stages.append(text)
        try:
            yield
        finally:
            self._stages.pop()

    def beat(self, text: str = "") -> None:
        """Between two iterations. It may raise Interrupted."""
        if self._listener:
            (say, deadlines), now = self._listener, monotonic()
            if now >= self._spoken + QUIET_SECONDS and (text or self._stages):
                self._spoken = now
                say("; ".join(filter(None, [*(stage() for stage in self._stages), text])))
            if stop := deadlines.must_stop(now >= self._started + GRACE_SECONDS):
                raise Interrupted(stop)


PROGRESS = Progress()
