"""Where this rank's time went, and how much it multiplied and sent."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

#: The accounts that a step is charged to.
PARTS = ("compute", "communication", "solves", "output")


class Timers:
    """Each second is charged to the innermost open account, so the accounts add up.

    `flops` are those of the maps along axes, and `counts` has the bytes, the messages and the
    reductions. Those within PETSc and HDF5 are not counted.
    """

    def __init__(self) -> None:
        self.seconds = dict.fromkeys((*PARTS, "setup", "idle"), 0.0)
        self.counts: Counter[str] = Counter()
        self.flops = 0.0
        self._open = ["idle"]
        self._since = perf_counter()

    def timing(self, account: str) -> "Timers":
        """Open an account, for a `with` block. Set-up and output keep all that they contain."""
        self._charge()
        current = self._open[-1]
        self._open.append(current if current in ("setup", "output") else account)
        return self

    def __enter__(self) -> None:
        return None

    def __exit__(self, *exception: object) -> None:
        self._charge()
        self._open.pop()

    def count_collective(self, ranks: int, size: int) -> None:
        """A reduction or a broadcast, with the messages that recursive doubling takes."""
        messages = (ranks - 1).bit_length()
        self.counts.update(reductions=1, messages=messages, bytes=messages * size)

    def reset(self) -> None:
        self._charge()
        self.seconds = dict.fromkeys(self.seconds, 0.0)
        self.counts.clear()
        self.flops = 0.0

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Round a block that resets the timers: its seconds are added to those from before."""
        before = self.seconds
        self.reset()
        try:
            yield
        finally:
            self.seconds = {name: spent + before[name] for name, spent in self.seconds.items()}

    def _charge(self) -> None:
        now = perf_counter()
        self.seconds[self._open[-1]] += now - self._since
        self._since = now


TIMERS = Timers()
