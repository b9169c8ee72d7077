"""The interface of an observer, and what it is given."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from parspec.diagnostics.variables import View
from parspec.model.model import Model
from parspec.output.hdf5 import Writer
from parspec.output.log import Log
from parspec.output.summary import Summary
from parspec.physics.state import State
from parspec.physics.transport import Balance
from parspec.stepping.stabilisation import Status


class Context(NamedTuple):
    """What a command's observers start from."""

    model: Model
    #: Whether the states follow one another in time. Otherwise each is a steady state,
    #: whose time and step are its number.
    in_time: bool
    folder: Path
    log: Log
    summary: Summary
    writer: Writer
    #: The record of the checkpoint that the command resumes from, or empty.
    memory: Mapping[str, Any]
    #: The latest state of that checkpoint.
    resumed: State | None
    #: It is unwound however the command ends.
    cleanup: ExitStack


class Frame(NamedTuple):
    """One state that a command has reached, with what has been measured of it.

    Later steps reuse the memory of its states, and of `Context.resumed`. Copy what you keep.
    """

    #: In a sweep, each point has a model of its own.
    model: Model
    state: State
    #: The equations that the state satisfies.
    balance: Balance
    diagnostics: dict[str, float]
    view: View
    #: The columns of its row that come before the diagnostics, or None if it gets no row.
    columns: dict[str, Any] | None
    #: Whether it gets a snapshot.
    is_output: bool = True
    #: The states before it in time, the latest first.
    earlier: Sequence[State] = ()
    #: In a run, what the filter and the clip of each scalar have done.
    statuses: Sequence[Status] = ()
    #: Further attributes of its snapshot.
    attributes: Mapping[str, float] = {}
    #: Outside a run, the frames whose budgets balance in the mean, with their weights. With None it
    #: is steady itself.
    phases: "Sequence[tuple[float, Frame]] | None" = None


class Observer:
    """All ranks call each method together. An observer overrides those that it needs."""

    #: Whether the fields have begun to look wrong to it.
    is_suspect = False

    def __init__(self, context: Context) -> None:
        self.context = context

    def check(self, frame: Frame) -> None:
        """Before a state is accepted. It must write no result, and raises SolverError to refuse."""

    def observe(self, frame: Frame) -> None:
        """After it has been accepted."""

    def memory(self) -> dict[str, Any]:
        """Its entries in a checkpoint's record: JSON, under keys of its own. Those of rank 0 are
        saved, and a resumed command finds them in `context.memory`.
        """
        return {}

    def flush(self, to_disk: bool) -> None:
        """Write what it holds back. That is asked for about once a second, and `to_disk` before
        each checkpoint and at a successful end.
        """

    def finish(self) -> None:
        """Have the last word in the log of a command that has ended well."""


def joined(memories: Iterable[dict[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for memory in memories:
        if taken := record.keys() & memory.keys():
            raise KeyError(f"two parts of a checkpoint's record are called {min(taken)}")
        record |= memory
    return record
