"""Gives each state its row in series.csv, and the summary the latest diagnostics."""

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
        self._failure: ParspecError | None = None

    def observe(self, frame: Frame) -> None:
        outcome = self.context.summary.outcome
        outcome.diagnostics = frame.diagnostics
        if self.context.in_time:
            outcome.time, outcome.steps = frame.state.time, frame.state.step
        if frame.columns is not None:
            self.add(frame.columns | frame.diagnostics)
        if frame.is_output:
            with writing_output():
                self._flush_together(False)

    def add(self, row: dict[str, Any]) -> None:
        if self._is_first:  # it may add columns to the file, and so may fail
            self._is_first = False
            on_root(self._comm, lambda: self._table.add(row))
        elif self._comm.rank == 0:
            self._table.add(row)

    def flush(self, to_disk: bool) -> None:
        """Between checkpoints and snapshots no other rank waits, and a failure keeps until then."""
        if to_disk:
            self._flush_together(True)
        elif self._comm.rank == 0:
            self._flush_alone()

    def _flush_together(self, to_disk: bool) -> None:
        def flush() -> None:
            if self._failure:
                raise self._failure
            self._table.flush(to_disk)

        on_root(self._comm, flush)

    def _flush_alone(self) -> None:
        """Also after a failure, when the other ranks may be elsewhere."""
        try:
            if not self._failure:  # later rows would leave a gap
                self._table.flush()
        except ParspecError as error:
            self._failure = error
