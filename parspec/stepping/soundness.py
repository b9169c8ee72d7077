"""Notices when an explicit scheme turns unstable, many steps before its fields overflow.

A solution that the steps resolve bends little from one step to the next: its second difference in
time is much smaller than its first. In a numerical instability the two are alike, and grow.
"""

import numpy as np

from parspec.arrays import Array
from parspec.grid.pointwise import Term, statistics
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
_ONES = np.ones(2 * _SAMPLES + 1)


def _sampled(state: State) -> Array:
    stride = state.pressure.size // _SAMPLES | 1
    return state.scalars.reshape(len(state.scalars), -1)[:, ::stride].copy()


class Soundness:
    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        #: For each scalar, the squared second difference up to which rough steps are harmless.
        self._levels: dict[int, float] = {}
        #: For each suspect scalar, a step and the squared second difference there.
        self._marks: dict[int, tuple[int, float]] = {}
        #: The step that was looked at last, and its samples with those of the one before.
        self._step, self._samples = -1, list[Array]()

    def holds(self, new: State, earlier: list[State]) -> bool:
        """Whether a new state, after these (the latest first), looks like a true solution."""
        if len(earlier) < 2 or not len(new.scalars):
            return True
        if new.step - 1 != self._step:
            self._samples = [_sampled(state) for state in earlier[:2]]
        now, (last, before) = _sampled(new), self._samples
        self._step, self._samples = new.step, [now, last]
        ratio, weights, squares = new.step_size / earlier[0].step_size, _ONES[: now.shape[1]], []
        for a, b, c in zip(now, last, before, strict=True):  # the state and its two differences
            sums: list[list[Term]] = [
                [(a,)],
                [(a,), (-1.0, b)],
                [(a,), (-1 - ratio, b), (ratio, c)],
            ]
            squares.append([statistics(terms, weights).squares for terms in sums])
        for i, own in enumerate(total(self._comm, squares).tolist()):
            self._judge(i, new.step, *own)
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
