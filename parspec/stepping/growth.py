"""Makes automatic steps follow a mode that grows while it is too weak for the error estimate.

A mode that grows as e^{g t} errs by about (g · step / 2)^(order + 1) of itself in a step, and keeps
all of those errors. So the more e-foldings it has yet to go, the shorter the steps. It shows in how
fast the fields change, or in the flow while a state without flow is itself still changing.
"""

import math

from parspec.arrays import Array
from parspec.parallel.portable import log, root
from parspec.physics.scales import ROUNDING, relative
from parspec.physics.state import State
from parspec.stepping.control_state import ControlState
from parspec.stepping.scheme import Scheme, Step

#: Growth alone cuts a step by no more than this, since its estimate is noisy.
_MOST_CUT = 0.7
#: What is forced grows as a power of time, and keeps no errors. Up to this power is taken for that.
_FORCED_POWER = 4.0


class Growth:
    def __init__(self, scheme: Scheme, watched: list[int], memory: ControlState) -> None:
        self._scheme, self._watched, self._memory = scheme, watched, memory
        self._model = scheme.model
        tolerance = self._model.case.timing("a run").tolerance
        self._resolved = 2 * root(tolerance, scheme.order + 1)

    def limit(self, step: Step, scales: Array) -> float:
        """The longest next step, once this one is accepted."""
        scheme, memory, new, size = self._scheme, self._memory, step.state, step.state.step_size
        changes = scheme.distances(new, self._watched, 1)
        change = float(relative(changes, scales).max(initial=0))
        speed, flow, limit = change / size, step.sizes.max_speed, math.inf
        of_change = _rate(memory.last_speed, speed, (size + scheme.latest.step_size) / 2)
        of_flow = _rate(memory.last_flow, flow, size)
        if of_change and (
            change >= self._model.case.solver.tolerance or self._is_smooth(new, scales, change)
        ):
            is_free = _is_exponential(memory.growth[0], of_change, size)
            limit = self._longest(of_change, speed / of_change if is_free else 1.0)
        if _is_exponential(memory.growth[1], of_flow, size) and step.balance.terms:
            capacity = self._model.grid.mean(step.balance.terms[0].capacity)
            # How far the flow has displaced the scalars, as a part of the box:
            displaced = flow / (of_flow * capacity * self._model.grid.shortest_side)
            limit = min(limit, self._longest(of_flow, displaced)) if displaced < 1 else limit
        memory.last_speed, memory.last_flow, memory.growth = speed, flow, [of_change, of_flow]
        return max(limit, _MOST_CUT * size)

    def _is_smooth(self, new: State, scales: Array, change: float) -> bool:
        """Whether a change below the solver's tolerance follows from the last, as no noise does."""
        if not change > ROUNDING:
            return False
        bend = relative(self._scheme.distances(new, self._watched, 2), scales).max()
        return bool(bend < change / 2)

    def _longest(self, rate: float, amplitude: float) -> float:
        return self._resolved / (rate * math.sqrt(max(-log(amplitude), 1)))


def _rate(before: float, now: float, time: float) -> float:
    return log(now / before) / time if 0 < before < now else 0.0


def _is_exponential(before: float, rate: float, step: float) -> bool:
    """The growth rate of t^p falls by the part rate · step / p in a step."""
    return 0 < before * (1 - rate * step / _FORCED_POWER) < rate < 2 * before
