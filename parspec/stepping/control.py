"""Given steps, and the choice of a scheme. Choosing a step is separate from computing it."""

import math

from parspec.case.schema import Time
from parspec.errors import SolverError
from parspec.parallel.collective import agreed
from parspec.physics.model import Model
from parspec.physics.state import State
from parspec.stepping.imex import Imex
from parspec.stepping.implicit import Implicit
from parspec.stepping.scheme import Scheme, Step

#: A time within this fraction of a step of its target has reached it.
NEAR = 1e-6


def make_scheme(model: Model, settings: Time, states: list[State]) -> Scheme:
    if settings.is_imex:
        return Imex(model, states, settings.order, is_controlled=settings.step is None)
    return Implicit(model, states, settings.order)


def _later(time: float, step_size: float) -> float:
    """Rounded, so that decimal steps give decimal times however many are taken."""
    return float(f"{time + step_size:.15g}")


class GivenSteps:
    """The case's steps. Only the last is shortened, so output never changes the result."""

    def __init__(self, scheme: Scheme, settings: Time) -> None:
        self._scheme, self._settings = scheme, settings

    def propose(self, target: float) -> Step:
        assert self._settings.step
        now, end = self._scheme.latest.time, self._settings.end
        size = agreed(self._scheme.model.comm, float(self._settings.step({"t": now})))
        if not 0 < size < math.inf or _later(now, size) <= now:
            raise SolverError(f"time.step is {size:g}, but must be above 0 and advance the time")
        if now + size > end + NEAR * size:
            size = end - now
        return self._scheme.attempt(
            size, end if now + size >= end - NEAR * size else _later(now, size)
        )
