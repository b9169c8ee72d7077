"""The steps that a case gives."""

import math

from parspec.case.schema import Time
from parspec.errors import SolverError
from parspec.parallel.collective import agreed
from parspec.stepping.scheme import NEAR, Scheme, Step


def _later(time: float, step_size: float) -> float:
    """Rounded, so that decimal steps give decimal times however many are taken."""
    return float(f"{time + step_size:.15g}")


class GivenSteps:
    """The case's steps. Only the last is shortened, so output never changes the result."""

    def __init__(self, scheme: Scheme, settings: Time) -> None:
        self._scheme, self._settings, self._size = scheme, settings, math.nan

    def propose(self, target: float) -> Step:
        assert self._settings.step
        now, end = self._scheme.latest.time, self._settings.end
        if self._settings.step.variables or math.isnan(self._size):
            self._size = agreed(self._scheme.model.comm, float(self._settings.step({"t": now})))
        size = self._size
        if not 0 < size < math.inf or _later(now, size) <= now:
            raise SolverError(f"time.step is {size:g}, but must be above 0 and advance the time")
        if now + size > end + NEAR * size:
            size = end - now
        return self._scheme.attempt(
            size, end if now + size >= end - NEAR * size else _later(now, size)
        )
