"""Saves a command's progress: when that is due, when it must stop, and after a failure."""

import time
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from parspec.observers.instability import PATIENCE
from parspec.observers.observer import Frame, Observer, joined
from parspec.output.checkpoints import write_checkpoint
from parspec.output.folder import mark_start
from parspec.parallel.collective import on_root
from parspec.parallel.deadlines import Deadlines, Stop
from parspec.parallel.runtime import writing_output
from parspec.physics.state import State


class Resumable(Protocol):
    @property
    def states(self) -> list[State]: ...

    def memory(self) -> dict[str, Any]: ...


class Checkpoints(Observer):
    """It comes after the other observers, since it keeps their memory."""

    def __init__(self, others: Observer, progress: Resumable, deadlines: Deadlines) -> None:
        super().__init__(others.context)
        self._others, self._progress, self.deadlines = others, progress, deadlines
        self._saved_step = self.context.resumed.step if self.context.resumed else -1
        #: The states and the record from before the fields began to look wrong.
        self._kept: tuple[list[State], dict[str, Any]] | None = None
        #: Why the command must stop, once it must.
        self.stop: Stop | None = None

    def check(self, frame: Frame) -> None:
        was_suspect, self.is_suspect = self.is_suspect, self._others.is_suspect
        # An instability often follows a first jolt, so a copy from just before is kept on.
        if self._kept and not was_suspect and frame.state.step > self._kept[0][0].step + PATIENCE:
            self._kept = None
        if self.is_suspect and not self._kept:
            copies = [replace(state, fields=state.fields.copy()) for state in frame.earlier]
            self._kept = copies, deepcopy(self._record())

    def observe(self, frame: Frame) -> None:
        self.stop, is_due, may_flush = self.deadlines.poll()
        if is_due:
            self.save()
        elif may_flush:
            self._others.flush(False)

    def save(self, always: bool = False) -> None:
        """Unless `always`, not if that step has been saved already."""
        states, start = self._progress.states, time.monotonic()
        if always or states[0].step != self._saved_step:
            self._write(states, self._record())
            self.deadlines.saved(time.monotonic() - start)

    def rescue(self) -> tuple[Path, float]:
        """After a failure, save the last sound state. Returns its file and its time."""
        states, record = (self.is_suspect and self._kept) or (self._progress.states, self._record())
        return self._write(states, record), states[0].time

    def _record(self) -> dict[str, Any]:
        model, summary = self.context.model, self.context.summary
        own = {
            "command": summary.command,
            "tallies": {name: vars(own) for name, own in model.counts.items()},
            "reached": summary.outcome.entries(),
            "entries": summary.entries,
            "scales": model.scales.record(),
        }
        return joined([own, self._others.memory(), self._progress.memory()])

    def _write(self, states: list[State], record: dict[str, Any]) -> Path:
        """The summary then says `interrupted`, which stays true if the run is killed."""
        context = self.context
        self._others.flush(True)
        with writing_output():
            path = write_checkpoint(context.writer, context.folder, context.model, states, record)
        self._saved_step = states[0].step
        on_root(context.model.comm, lambda: mark_start(context.folder, None))
        context.summary.write("interrupted")
        return path
