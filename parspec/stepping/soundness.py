"""Notices when an explicit scheme turns unstable, many steps before its fields overflow.

A solution that the steps resolve bends little from one step to the next: its second difference in
time is much smaller than its first. In a numerical instability the two are alike, and grow.
"""

import numpy as np

from parspec.parallel.collective import total
from parspec.parallel.runtime import Comm
from parspec.physics.state import State

#: Nodes of each scalar that a rank looks at. Spectral methods spread an instability over all.
_SAMPLES = 500
#: The second difference over the first is the phase that a step turns through, in radians.
_ROUGH = 0.3
#: Roughness is harmless, as after a sudden change of the data, if it grows by less than this
#: factor in this many steps.
_GROWTH, PATIENCE = 2.0, 25
#: Relative to a field's size, a smaller second difference may be a rounding or solver error.
_NOISE = 1e-9


class Soundness:
    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        #: For each scalar, the squared second difference up to which rough steps are harmless.
        self._levels: dict[int, float] = {}
        #: For each suspect scalar, a step and the squared second difference there.
        self._marks: dict[int, tuple[int, float]] = {}

    def holds(self, new: State, earlier: list[State]) -> bool:
        """Whether a new state, after these (the latest first), looks like a true solution."""
        count = len(new.scalars)
        if len(earlier) < 2 or not count:
            return True
        stride = new.pressure.size // _SAMPLES | 1
        samples = np.array([s.scalars.reshape(count, -1)[:, ::stride] for s in (new, *earlier[:2])])
        ratio = new.step_size / earlier[0].step_size
        # The state, its first difference and its second.
        parts = np.array([[1, 0, 0], [1, -1, 0], [1, -1 - ratio, ratio]]) @ samples.reshape(3, -1)
        squares = np.square(parts, out=parts).reshape(samples.shape).sum(axis=2)
        for i, sums in enumerate(total(self._comm, squares).T.tolist()):
            self._judge(i, new.step, *sums)
        return not self._marks

    def _judge(self, i: int, step: int, size: float, first: float, second: float) -> None:
        since, marked = self._marks.setdefault(i, (step, second))
        is_due = step - since >= PATIENCE
        if not size < np.inf:
            return
        if second <= max(_ROUGH**2 * first, _NOISE**2 * size):
            self._levels[i] = second
        elif is_due and second < _GROWTH**2 * marked:
            self._levels[i] = _GROWTH**2 * second
        if second <= self._levels.setdefault(i, second):
            del self._marks[i]
        elif is_due:
            self._marks[i] = step, second
