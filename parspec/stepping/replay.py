"""Takes the steps of an earlier run again, so that the result is smooth in the case's data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parspec.parallel.collective import agreed
from parspec.stepping.scheme import Scheme, Step

#: A jump of the data that has moved by less than this part of its time is taken to be the same.
_SAME_JUMP = 1e-2


class Plan(NamedTuple):
    #: From the start to the end of the last step.
    times: Sequence[float]
    #: For each step, whether the data have jumped at its start.
    restarts: Sequence[bool]

    def halved(self) -> "Plan":
        count = len(self.restarts)
        times = np.interp(np.arange(2 * count + 1) / 2, range(count + 1), self.times)
        return Plan(times.tolist(), [own for first in self.restarts for own in (first, False)])


class ReplayedSteps:
    """Where a jump has moved a little, the steps on both sides stretch with it."""

    def __init__(self, scheme: Scheme, plan: Plan) -> None:
        self._scheme, self._restarts = scheme, plan.restarts
        jumps = [t for t, own in zip(plan.times[1:], plan.restarts[1:], strict=False) if own]
        fixed, moved = [plan.times[0]], [plan.times[0]]
        for before, jump, after in zip(
            [plan.times[0], *jumps], jumps, [*jumps[1:], plan.times[-1]], strict=False
        ):
            reach = min(_SAME_JUMP * jump, (jump - before) / 2, (after - jump) / 2)
            found = scheme.schedule.next_break(jump - reach)
            fixed.append(jump)
            moved.append(found if found < jump + reach else jump)
        times = np.interp(plan.times, [*fixed, plan.times[-1]], [*moved, plan.times[-1]])
        self._times = agreed(scheme.model.comm, times.tolist())

    def propose(self, target: float) -> Step:
        scheme, number = self._scheme, self._scheme.latest.step
        start, end = self._times[number : number + 2]
        if self._restarts[number] or len(scheme.states) <= scheme.order:
            return scheme.attempt_in_halves(end - start, end, self._restarts[number])
        return scheme.attempt(end - start, end)

    def accept(self, step: Step) -> None:
        pass
