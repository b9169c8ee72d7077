"""Least squares by SciPy's trust-region method. Used by rank 0 alone.

A derivative is the difference of two solves. Under automatic steps, the second takes the steps of
the first, so the difference is that of one smooth function. Far from the answer the steps are
long. Near it, a run with halved steps takes their error out of the model's values.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from parspec.arrays import Array
from parspec.case.schema import Case
from parspec.case.variation import named_values
from parspec.errors import SolverError
from parspec.fitting.forward import Prediction, Trial
from parspec.fitting.linear import Linearised
from parspec.fitting.measurements import Measurements
from parspec.stepping.replay import Plan

#: The step of a difference, as a part of the parameter. Its own error is half of that, and the
#: solver's default tolerance adds about as much.
DIFFERENCE = 1e-4
#: The tolerance of the long steps, at which a run errs by a few percent.
_ROUGH = 3e-3
#: Parameters that differ by less than these parts can share their steps, and their derivatives.
_SAME_STEPS, _SAME_SLOPES = 0.3, 0.005
#: The most trials of the optimiser in a stage, for each parameter and one more.
_TRIALS = 25
#: How often the size of a parameter that starts at 0 is guessed anew.
_SIZINGS = 4


class Stage(NamedTuple):
    """It ends once the step that is left is below either limit."""

    #: In standard errors, and as a part of each parameter.
    in_errors: float
    in_parts: float
    tolerance: float | None = None
    is_extrapolated: bool = False


#: The last step is taken without another solve, and leaves a small part of this.
_LAST = Stage(0.1, 1e-4)


def _stages(case: Case, is_steady: bool) -> list[Stage]:
    if is_steady or not case.time or case.time.step:
        return [_LAST._replace(in_errors=_LAST.in_errors / 10)]
    rough = [Stage(1.0, 0.1, _ROUGH), Stage(0.05, 1e-3, _ROUGH, True)]
    return [*rough * (case.time.tolerance < _ROUGH), _LAST._replace(is_extrapolated=True)]


class Optimum(NamedTuple):
    values: Array
    #: The change of each value for a unit of its variable, by which `linear` differentiates.
    units: Array
    predicted: Array
    linear: Linearised
    #: The step that is left, in those variables, if the search ended before it was small.
    left: Array | None
    #: What the error of the case's given steps has added to those variables.
    bias: Array


class _Reached(Exception):
    pass


class Search:
    """Its variables are the logarithms of the parameters that start above 0. The others are taken
    in units of their size.
    """

    def __init__(
        self,
        case: Case,
        names: Sequence[str],
        measurements: Measurements,
        solve: Callable[[Trial], Prediction],
        say: Callable[[str], None],
    ) -> None:
        self._names, self._data, self._solve, self._say = names, measurements, solve, say
        self._start = np.array([case.parameters[name] for name in names])
        self._is_positive, self._sizes = self._start > 0, np.abs(self._start) + (self._start == 0)
        self._stages = _stages(case, measurements.is_steady)
        self._order = case.time.order if case.time else 0
        self._is_replayed = self._stages[-1].is_extrapolated
        self._tolerance: float | None = None
        #: Where the steps were last chosen, those steps, and their error in the values.
        self._planned: tuple[Array, Plan, Array | None] | None = None
        #: By the variables: the values without that correction, and the steps that gave them.
        self._plain: dict[bytes, tuple[Array, Plan | None]] = {}
        self._linear: tuple[Array, Linearised] | None = None

    def _values(self, x: Array) -> Array:
        return np.where(self._is_positive, self._start * np.exp(x), self._start + self._sizes * x)

    def _trial(self, x: Array, plan: Plan | None) -> tuple[Array, Plan | None]:
        found = self._solve(Trial(self._values(x).tolist(), self._tolerance, plan))
        if found.values is None:
            raise SolverError(f"at {named_values(self._names, self._values(x))}, {found.failure}")
        return found.values, found.plan

    def _predict(self, x: Array, stage: Stage) -> Array:
        key, planned = x.tobytes(), self._planned
        if key not in self._plain and planned and np.abs(x - planned[0]).max() < _SAME_STEPS:
            with suppress(SolverError):
                self._plain[key] = self._trial(x, planned[1])[0], planned[1]
        if key not in self._plain:
            self._plain[key] = self._trial(x, None)
        values, plan = self._plain[key]
        if plan and self._is_replayed and not (self._planned and self._planned[1] is plan):
            self._planned = x.copy(), plan, None
        if not (stage.is_extrapolated and self._planned):
            return values
        near, plan, error = self._planned
        if error is None:
            self._planned = near, plan, (error := self._time_error(x))
        return np.asarray(values - error)

    def _time_error(self, x: Array) -> Array:
        """In the values, by Richardson's extrapolation. It is 0 if that fails."""
        values, plan = self._plain[x.tobytes()]
        with suppress(SolverError):
            if plan:
                return (values - self._trial(x, plan.halved())[0]) / (1 - 2.0**-self._order)
        return np.zeros(len(values))

    def _slope(self, x: Array, k: int) -> Array:
        """Of the weighted values. The parameter may be at the end of the range that it can have."""
        (values, plan), step = self._plain[x.tobytes()], DIFFERENCE * np.eye(len(x))[k]
        plan = plan if self._is_replayed else None
        step *= 1.0 if self._is_positive[k] else max(abs(self._values(x)[k]) / self._sizes[k], 1)
        try:
            other = self._trial(x + step, plan)[0]
        except SolverError:
            other = self._trial(x + (step := -step), plan)[0]
        return np.asarray((other - values) / step[k] / self._data.errors)

    def _size(self, x: Array) -> float:
        both = self._plain[x.tobytes()][0], self._data.values
        return float(max(np.linalg.norm(own / self._data.errors) for own in both))

    def _linearised(self, x: Array) -> Linearised:
        if not self._linear or np.abs(x - self._linear[0]).max() > _SAME_SLOPES:
            slopes = np.transpose([self._slope(x, k) for k in range(len(x))])
            self._linear = x.copy(), Linearised(slopes, self._size(x))
        return self._linear[1]

    def _find_sizes(self, x: Array) -> None:
        """For a parameter that starts at 0: the one at which it changes the values by theirs."""
        for k in np.flatnonzero(self._start == 0).tolist():
            for _ in range(_SIZINGS):
                effect = np.linalg.norm(self._slope(x, k)) / self._size(x)
                if 0.1 < effect < 10 or not effect:
                    break
                self._sizes[k] /= max(effect, DIFFERENCE)

    def _residuals(self, x: Array, stage: Stage) -> Array:
        return np.asarray((self._predict(x, stage) - self._data.values) / self._data.errors)

    def _is_small(self, step: Array, linear: Linearised, residuals: Array, stage: Stage) -> bool:
        change = linear.slopes @ step
        scatter = np.linalg.norm(residuals + change) / max(len(change) - linear.rank, 1) ** 0.5
        is_within = np.linalg.norm(change) <= stage.in_errors * scatter
        return bool(is_within or np.abs(step).max() <= stage.in_parts)

    def _descend(self, start: Array, stage: Stage) -> tuple[Array, Array, bool]:
        """Returns the best point, its residuals, and whether the stage has reached its end."""
        best, padding, known = [start, self._residuals(start, stage)], np.zeros(len(start)), {}

        def residuals(shift: Array) -> Array:
            try:
                known[shift.tobytes()] = own = self._residuals(start + shift, stage)
            except SolverError as error:
                self._say(f"a trial failed, so the next is nearer: {error}")
                own = np.full(len(best[1]), np.inf)
            return np.concatenate([own, padding])

        def slopes(shift: Array) -> Array:
            best[:] = x, own = start + shift, known[shift.tobytes()]
            rmse = np.sqrt(np.mean((own * self._data.errors) ** 2))
            self._say(f"rmse {rmse:.6g} at {named_values(self._names, self._values(x))}")
            linear = self._linearised(x)
            if self._is_small(linear.step(own), linear, own, stage):
                raise _Reached
            return linear.held()

        # From 0, the first trust region has the radius 1.
        limits = {"ftol": None, "gtol": None, "xtol": stage.in_parts / 100}
        try:
            least_squares(residuals, padding, slopes, max_nfev=_TRIALS * (len(start) + 1), **limits)
        except _Reached:
            return best[0], best[1], True
        return best[0], best[1], False

    def optimum(self) -> Optimum:
        x, left = np.zeros(len(self._names)), np.zeros(len(self._names))
        for stage in self._stages:
            if stage.tolerance != self._tolerance:
                self._tolerance, self._planned, self._linear = stage.tolerance, None, None
                self._plain.clear()
            try:
                self._predict(x := x + left, stage)
                if not x.any():
                    self._find_sizes(x)
                x, residuals, is_reached = self._descend(x, stage)
            except SolverError as error:
                if stage is self._stages[-1]:
                    raise SolverError(f"the fit cannot go on: {error}") from None
                left[:] = 0.0
                continue
            linear = self._linearised(x)
            step = linear.step(residuals)
            # A long step that gains little is beyond what the derivatives can foretell.
            left = step * (is_reached and np.abs(step).max() < _SAME_STEPS)
        values = self._values(x + left)
        predicted = self._data.values + (residuals + linear.slopes @ left) * self._data.errors
        units = np.where(self._is_positive, values, self._sizes)
        missed = 0 * residuals if self._is_replayed else self._time_error(x) / self._data.errors
        return Optimum(
            values, units, predicted, linear, None if is_reached else step, linear.step(missed)
        )
