"""Gives each state its row in series.csv, and the summary the latest diagnostics."""

from contextlib import suppress
from typing import Any

from parspec.errors import ParspecError
from parspec.observers.observer import Context, Frame, Observer
from parspec.output import files
from parspec.output.series import SeriesWriter
from parspec.parallel.aborting import recording_aborts
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import writing_output


class Series(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._comm, path = context.model.comm, context.folder / files.SERIES

        def open_table() -> None:
            self._table = SeriesWriter(path)
            context.cleanup.callback(self._flush_alone)
            context.cleanup.enter_context(recording_aborts(lambda reason: self._flush_alone()))

        on_root(self._comm, open_table)
        self._is_first = True

    def observe(self, frame: Frame) -> None:
        outcome = self.context.summary.outcome
        outcome.diagnostics = frame.diagnostics
        if self.context.in_time:
            outcome.time, outcome.steps = frame.state.time, frame.state.step
        if frame.columns is not None:
            self.add(frame.columns | frame.diagnostics)
        if frame.is_output:
            with writing_output():
                self.flush(False)

    def add(self, row: dict[str, Any]) -> None:
        if self._is_first:  # it may add columns to the file, and so may fail
            self._is_first = False
            on_root(self._comm, lambda: self._table.add(row))
        elif self._comm.rank == 0:
            self._table.add(row)

    def flush(self, to_disk: bool) -> None:
        on_root(self._comm, lambda: self._table.flush(to_disk))

    def _flush_alone(self) -> None:
        """After a failure, when the other ranks may be elsewhere."""
        with suppress(ParspecError):
            self._table.flush()
