"""Takes the samples of [records] when they are due. It never changes a step."""

import math
import time
from collections.abc import Callable
from typing import Any

from parspec.case.schema import Record
from parspec.diagnostics.records import sampler_of
from parspec.observers.observer import Context, Frame, Observer
from parspec.output.records import RecordAverage, RecordSeries, record_path
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import writing_output

#: A time this part of an interval before its end has reached it.
_NEAR = 1e-9
#: Between checkpoints, rewriting the files takes no more than this part of a run.
_SHARE = 0.01


def _is_due(record: Record, before: float | None, now: float) -> bool:
    start = record.average_from or 0.0
    if now < start * (1 - _NEAR):
        return False
    if before is None or not record.every or before < start * (1 - _NEAR):
        return True
    return math.floor(now / record.every + _NEAR) > math.floor(before / record.every + _NEAR)


class Records(Observer):
    """Each steady state is a sample, and none is averaged."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        model, self._comm = context.model, context.model.comm
        self._samplers = {
            record.name: sampler_of(model.grid, record) for record in model.case.records
        }
        self._writers: dict[str, RecordSeries | RecordAverage] = {}
        for record in () if self._comm.rank else model.case.records:
            is_mean = context.in_time and record.average_from is not None
            self._writers[record.name] = writer = (RecordAverage if is_mean else RecordSeries)(
                record_path(context.folder, record.name),
                self._samplers[record.name].names(),
                self._samplers[record.name].coordinates(),
                record.place,
            )
            context.cleanup.callback(writer.close)
        self._next_save = 0.0
        if resumed := context.resumed:
            memory = context.memory.get("records", {})
            self._each(lambda name, writer: writer.resume(resumed.step, memory.get(name)))

    def _each(self, action: Callable[[str, RecordSeries | RecordAverage], object]) -> None:
        def act() -> None:
            for name, writer in self._writers.items():
                action(name, writer)

        if self._samplers:
            on_root(self._comm, act)

    def check(self, frame: Frame) -> None:
        """The samples are taken now, since a user's function in one may fail."""
        model, before = frame.model, frame.earlier[0].time if frame.earlier else None
        self._samples = {}
        for record in model.case.records:
            if not self.context.in_time or _is_due(record, before, frame.state.time):
                is_ours = model is self.context.model
                sampler = self._samplers[record.name] if is_ours else sampler_of(model.grid, record)
                self._samples[record.name] = sampler(frame.view)

    def observe(self, frame: Frame) -> None:
        state = frame.state
        if samples := self._samples:
            self._each(
                lambda name, w: name in samples and w.add(state.step, state.time, samples[name])
            )
        if frame.is_output:
            with writing_output():
                self._save(time.monotonic() > self._next_save)

    def memory(self) -> dict[str, Any]:
        return {"records": {name: writer.memory() for name, writer in self._writers.items()}}

    def flush(self, to_disk: bool) -> None:
        if to_disk:
            self._save(True)

    def _save(self, is_due: bool) -> None:
        """Only rank 0's `is_due` counts."""
        started = time.monotonic()
        self._each(lambda name, writer: writer.save() if is_due else None)
        if is_due:
            self._next_save = started + (time.monotonic() - started) / _SHARE
