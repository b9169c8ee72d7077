"""The steps that a case gives."""

import math

from parspec.case.schema import Time
from parspec.checks.schedule import NEAR
from parspec.errors import SolverError
from parspec.parallel.collective import agreed
from parspec.stepping.errors import TimeErrors
from parspec.stepping.scheme import Scheme, Step

#: A step that spans so many chords of the data, or a sixth of a sine's period, does not follow
#: them.
_ROUGH = 8
#: An IMEX step costs so little that only one in so many has its error estimated: under data that
#: change, and otherwise.
_SAMPLED, _SAMPLED_IF_STEADY = 5, 10


def _later(time: float, step_size: float) -> float:
    """Rounded, so that decimal steps give decimal times however many are taken."""
    return float(f"{time + step_size:.15g}")


class GivenSteps:
    """The case's steps. Only the last is shortened, so output never changes the result."""

    def __init__(self, scheme: Scheme, settings: Time, errors: TimeErrors) -> None:
        self._scheme, self._settings, self._errors, self._size = scheme, settings, errors, math.nan

    def propose(self, target: float) -> Step:
        assert self._settings.step
        scheme, schedule = self._scheme, self._scheme.schedule
        now, end = float(scheme.latest.time), self._settings.end
        if self._settings.step.variables or math.isnan(self._size):
            self._size = agreed(scheme.model.comm, float(self._settings.step({"t": now})))
        size = self._size
        if not 0 < size < math.inf or _later(now, size) <= now:
            raise SolverError(f"time.step is {size:g}, but must be above 0 and advance the time")
        if now + size > end + NEAR * size:
            size = end - now
        time, near = end if now + size >= end - NEAR * size else _later(now, size), NEAR * size
        is_rough = schedule.has_sharp_break(now + near, time - near)
        is_rough = is_rough or _ROUGH * schedule.longest_step(now, size) < size
        is_restart = is_rough or schedule.has_sharp_break(now - near, now + near)
        lacks_history = len(scheme.states) < min(scheme.order, scheme.latest.step + 1)
        if scheme.order > 1 and (is_restart or lacks_history):
            return scheme.attempt_in_halves(size, time, is_restart, is_rough)
        return scheme.attempt(size, time)._replace(is_restart=is_restart)

    def accept(self, step: Step) -> None:
        errors, number = self._errors, step.state.step
        every = _SAMPLED if self._scheme.model.case.unsteady_keys else _SAMPLED_IF_STEADY
        steps = every if self._settings.is_imex and number > every and not step.middle else 1
        # A start of higher order cannot be told apart from the field's own change yet.
        known, order = len(self._scheme.states), self._scheme.order
        is_hidden = not step.middle and (1 < known <= order or (order == 3 and number == 1))
        if not (number % steps or is_hidden):
            damping = errors.review(step) if errors.is_due(step) else errors.history.damping
            errors.add(step, errors.estimate(step, steps), damping, steps)
