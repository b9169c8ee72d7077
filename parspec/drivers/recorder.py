"""Takes the samples of [records] when they are due. It never changes a step."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from parspec.analysis.observer import View
from parspec.analysis.samples import Sampler
from parspec.case.schema import Record
from parspec.errors import InputError
from parspec.output import files
from parspec.output.records import Average, Series, our_records
from parspec.parallel.collective import on_root
from parspec.physics.model import Model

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


class Recorder:
    def __init__(self, model: Model, folder: Path, in_time: bool) -> None:
        """Steady states are not `in_time`: each is a sample, and none is averaged."""
        self._comm, self._folder, self._in_time = model.comm, folder, in_time
        self._model = model
        self._samplers = {record.name: Sampler(model.grid, record) for record in model.case.records}
        self._writers: dict[str, Series | Average] = {}
        for record in () if self._comm.rank else model.case.records:
            kind = Average if in_time and record.average_from is not None else Series
            path = folder / files.RECORDS / f"{record.name}.h5"
            coordinates = self._samplers[record.name].coordinates()
            self._writers[record.name] = kind(path, list(record.show), coordinates, record.place)
        self._next_save = 0.0

    def _each(self, action: Callable[[str, Series | Average], object]) -> None:
        def act() -> None:
            for name, writer in self._writers.items():
                action(name, writer)

        if self._samplers:
            on_root(self._comm, act)

    def require_free(self) -> None:
        def check(name: str, writer: Series | Average) -> None:
            if writer.path.exists() and writer.path not in our_records(self._folder):
                raise InputError(
                    f"{writer.path} is in the way: it is damaged, or no record of parspec's. Move "
                    "it, or give the record another name"
                )

        self._each(check)

    def resume(self, step: int, memory: dict[str, Any]) -> None:
        self._each(lambda name, writer: writer.resume(step, memory.get(name)))

    def memory(self) -> dict[str, Any]:
        return {name: writer.memory() for name, writer in self._writers.items()}

    def sample(self, model: Model, view: View, before: float | None) -> None:
        """`before` is the time of the state before, if there is one."""
        state, samples = view.state, {}
        for record in model.case.records:
            if not self._in_time or _is_due(record, before, state.time):
                sampler = (
                    self._samplers[record.name]
                    if model is self._model
                    else Sampler(model.grid, record)
                )
                samples[record.name] = sampler(view)
        if samples:
            self._each(
                lambda name, w: name in samples and w.add(state.step, state.time, samples[name])
            )

    def save(self, if_cheap: bool = False) -> None:
        def write(name: str, writer: Series | Average) -> None:
            if not if_cheap or started > self._next_save:
                writer.save()

        started = time.monotonic()
        self._each(write)
        if not if_cheap or started > self._next_save:
            self._next_save = started + (time.monotonic() - started) / _SHARE

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
