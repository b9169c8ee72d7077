"""Warns of a grid that is too coarse."""

from typing import Any

from parspec.diagnostics.resolution import COARSE, spectral_tail
from parspec.observers.observer import Context, Frame, Observer

#: The warning is repeated whenever the tail has become this much worse.
_WORSE = 10.0
#: The warning about such a tail does not wait for a snapshot, once a rough start has had so many
#: steps to smooth out.
_FAR_TOO_COARSE, _SETTLED = 0.03, 200


class Resolution(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._warned: float = context.memory.get("warned") or COARSE / _WORSE

    def observe(self, frame: Frame) -> None:
        size, state, in_time = frame.diagnostics["spectral_tail"], frame.state, self.context.in_time
        is_due = frame.is_output or (size > _FAR_TOO_COARSE and state.step >= _SETTLED)
        if is_due and size > _WORSE * self._warned and (frame.earlier or not in_time):
            tail = spectral_tail(frame.model, state)
            self._warned = max(tail.size, size)
            when = f"at t = {state.time:.6g}, " * in_time
            self.context.log.warn(when + tail.advice(frame.model.case.domain))

    def memory(self) -> dict[str, Any]:
        return {"warned": self._warned}
