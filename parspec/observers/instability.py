"""Notices when an explicit scheme turns unstable, many steps before its fields overflow.

A solution that the steps resolve bends little from one step to the next: its second difference in
time is much smaller than its first. In a numerical instability the two are alike, and grow.
"""

import numpy as np

from parspec.case.sections.time import STABLE_CFL
from parspec.observers.observer import Context, Frame, Observer
from parspec.physics.state import State
from parspec.stepping.limits import ExplicitLimits

#: Nodes of each scalar that a rank looks at. Spectral methods spread an instability over all.
_SAMPLES = 500
#: The second difference over the first is the phase that a step turns through, in radians.
_ROUGH = 0.3
#: Roughness is harmless, as after a sudden change of the data, if it grows by less than this
#: factor in this many steps.
_GROWTH, PATIENCE = 2.0, 25
#: Relative to a field's size, a smaller second difference may be a rounding or solver error.
_NOISE = 1e-9
#: A smaller one than this spoils no result.
_HARMFUL = 1e-6
#: Once the start is past, it looks only at every so many steps while the flow is below the CFL
#: limit, and has not sped up by more than this factor.
_EVERY, _FASTER = 5, 1.05


class Instability(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = context.model.case.time
        # Converged iterations and a controlled error leave no doubt about a step.
        self._is_needed = bool(settings and settings.is_imex and settings.step)
        if settings and self._is_needed:
            self._limits, self._stable = ExplicitLimits(context.model), STABLE_CFL[settings.scheme]
        self._safe_speed = -1.0
        #: For each scalar, the squared second difference up to which rough steps are harmless.
        self._levels: dict[int, float] = {}
        #: For each suspect scalar, a step and the squared second difference there.
        self._marks: dict[int, tuple[int, float]] = {}
        #: For each scalar that turns by more than a radian in a step, since when it has.
        self._zigzags: dict[int, int] = {}

    def check(self, frame: Frame) -> None:
        new, earlier = frame.state, frame.earlier
        speed = frame.diagnostics["max_speed"]
        is_due = self.is_suspect or speed > self._safe_speed or not new.step % _EVERY
        if not (
            self._is_needed and is_due and min(new.step, len(earlier)) > 1 and len(new.scalars)
        ):
            return
        stride, ratio = new.pressure.size // _SAMPLES | 1, new.step_size / earlier[0].step_size
        states = new, *earlier[:2]
        samples = np.array([s.scalars.reshape(len(s.scalars), -1)[:, ::stride] for s in states])
        # A state, and its first and second difference.
        parts = np.array([[1, 0, 0], [1, -1, 0], [1, -1 - ratio, ratio]]) @ samples.swapaxes(0, 1)
        reductions = frame.model.grid.reductions
        squares = [reductions.total(own) for own in np.add.reduce(parts * parts, 2).tolist()]
        if not new.step % _EVERY and new.step >= PATIENCE:
            self._limits.forget(new)
            courant = new.step_size * max(self._limits.crossing_rates(new, frame.balance.terms))
            self._safe_speed = _FASTER * speed if _FASTER * courant < self._stable else -1.0
        reductions.settle()
        for i, own in enumerate(squares):
            self._judge(i, new.step, *own)
            self._count_zigzags(i, new, *own)
        self.is_suspect = bool(self._marks)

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

    def _count_zigzags(self, i: int, new: State, size: float, first: float, second: float) -> None:
        """An instability may also stay bounded, and then nothing fails."""
        if not second > max(first, _HARMFUL**2 * size):
            self._zigzags.pop(i, None)
        elif new.step - self._zigzags.setdefault(i, new.step) >= PATIENCE:
            self.context.log.warn(
                f"at t = {new.time:.6g}, {new.names[i]} swings to and fro from one step to the "
                'next, so time.step is too long. Try a shorter one, or step = "auto"',
                topic=Instability,
            )
