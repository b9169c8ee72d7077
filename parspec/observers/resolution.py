"""Warns of a grid that is too coarse at a snapshot, or that becomes so between two.

A rough start that only smooths out is not held against the grid.
"""

from typing import Any

from parspec.diagnostics.resolution import COARSE, spectral_tail
from parspec.observers.observer import Context, Frame, Observer
from parspec.stepping.stabilisation import REVIEW_EVERY

#: The warning is repeated whenever the tail has become this much worse.
_WORSE = 10.0
#: A tail that has grown by this factor is no remnant of the start.
_GROWN = 1.5
#: A scalar may leave its bounds by this part of its range without a warning.
_HARMLESS = 1e-6


class Resolution(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._warned: float = context.memory.get("warned") or COARSE / _WORSE
        #: The least tail since the first regular review. None is above 1.
        self._least: float = context.memory.get("least_tail", 1.0)

    def observe(self, frame: Frame) -> None:
        size, state, in_time = frame.diagnostics["spectral_tail"], frame.state, self.context.in_time
        if size < self._least and state.step >= REVIEW_EVERY:
            self._least = size
        if size <= _WORSE * self._warned or (in_time and not frame.earlier):
            return
        if frame.is_output or size > _GROWN * self._least or self._needs_filter(frame):
            tail = spectral_tail(frame.model, state)
            self._warned = max(tail.size, size)
            if tail.size < COARSE:  # the step's own was that of an earlier review
                return
            when = f"at t = {state.time:.6g}, " * in_time
            self.context.log.warn(when + tail.advice(frame.model.case.domain))

    def _needs_filter(self, frame: Frame) -> bool:
        is_chosen = frame.model.case.solver.advection == "auto"
        return is_chosen and any(status.filters for status in frame.statuses)

    def memory(self) -> dict[str, Any]:
        return {"warned": self._warned, "least_tail": self._least}


class Bounds(Observer):
    """A run clips a scalar to the bounds that the case gives. A steady state cannot be clipped."""

    def observe(self, frame: Frame) -> None:
        model, scalars = frame.model, frame.state.scalars
        for i, scalar in enumerate(model.case.scalars if not self.context.in_time else ()):
            if scalar.bounds:
                (low,), (high,) = model.grid.extremes([scalars[i]])
                if (
                    max(scalar.bounds[0] - low, high - scalar.bounds[1])
                    > _HARMLESS * (high - low)
                    > 0
                ):
                    self.context.log.warn(
                        f"{scalar.key('bounds')} do not hold: {scalar.name} ranges from {low:.6g} "
                        f"to {high:.6g}. Only 'parspec run' clips a scalar. A steady state keeps "
                        "to its bounds on a grid that is fine enough, which --accuracy finds",
                        topic=(Bounds, i),
                    )
