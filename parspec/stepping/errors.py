"""The error of each step, and what the errors of all steps add up to.

A step of order q errs by (f − extrapolation) / (rate · s_q), with the weights of `scheme.py`. One
that is taken in two halves errs by their second difference, as far as that is not damped already.
Each error is measured where it is made, and against the range that its field has now.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.grid.pointwise import Term
from parspec.physics.gradients import Gradients
from parspec.physics.scales import ROUNDING, relative
from parspec.physics.state import State
from parspec.stepping.damping import Rates, rates_of
from parspec.stepping.disturbance import WEAK, Disturbance, disturbance_of, drifts
from parspec.stepping.scheme import Scheme, Step

#: The solver's errors show in a difference of several states up to so many times as large.
_NOISE = 10.0
#: From this strength on, a disturbance needs no closer look.
_STRONG = 100.0
#: One that is no longer weak, and turns by less than this phase in a step, gets that look once in
#: so many steps.
_SLOW, _SELDOM = 0.01, 4
#: The speed of the fields keeps this part of its last value, so that jitter is no slowing down.
_SMOOTHING = 0.75
#: A flow of this part of what the force could drive is too slow to matter.
_SLOW_FLOW = 1e-4


@dataclass
class History:
    """Checkpoints keep it. Its lists have the scalars, and then with storage the pressure."""

    #: The errors that the latest state has gathered, and the rates at which they fade.
    errors: list[float] = field(default_factory=list)
    damping: list[float] = field(default_factory=list)
    #: The same errors, as parts of the size of what is going on.
    parts: list[float] = field(default_factory=list)
    #: The largest of those parts so far, and its field and time.
    worst: list[float] = field(default_factory=lambda: [0.0, 0, 0.0])
    #: The size of what is going on, as a part of the fields' ranges: lately, and at most.
    disturbance: float = 0.0
    peak: float = 0.0
    #: The most since it last sped up.
    crest: float = 0.0
    #: The rate at which it turns, if the last look has found one.
    rate: float = 0.0
    #: Its travel, and the speed at which the fields change.
    travel: float = 0.0
    speed: float = 0.0
    #: The scalars' least values, and their largest.
    ends: list[list[float]] = field(default_factory=list)
    #: With inertia, the largest component of the velocity so far.
    top_speed: float = 0.0
    #: With storage: the least and the largest pressure so far, and the sum of its changes.
    pressures: list[float] = field(default_factory=list)


class Estimate(NamedTuple):
    """For each field that has a time derivative."""

    order: int
    errors: Array
    #: The range that it has covered, and what its errors count against.
    ranges: Array
    scales: Array
    #: Whether it has been at rest, and does not slow down. Then it has no scale yet.
    is_starting: Array
    #: What is going on, as a part of the ranges. It has a rate if it may be weak.
    disturbance: Disturbance
    #: What `History` takes over.
    speed: float
    top_speed: float
    pressures: list[float]


class TimeErrors:
    def __init__(self, scheme: Scheme, history: History) -> None:
        self._scheme, self.history, self._model = scheme, history, scheme.model
        model, state = scheme.model, scheme.latest
        self._grid, self._tolerance = model.grid, model.case.timing("a run").tolerance
        #: The fields that have a time derivative. The errors of the first `count` are added up.
        self.watched = [*range(len(state.scalars)), *model.flow.remembered]
        self.count = len(state.scalars) + model.fluid.stores
        self.names = state.names[: self.count]
        #: Whether a weak disturbance may feed itself, and its errors with it.
        self.may_grow = bool(scheme.driving or model.transport.reacting)
        self._is_fixed = [scalar.scale is not None for scalar in model.case.scalars]
        for own in (history.errors, history.damping, history.parts):
            own += [0.0] * (self.count - len(own))
        history.ends = history.ends or [own.tolist() for own in self._grid.extremes(state.scalars)]
        if model.fluid.stores and not history.pressures:
            history.pressures = [*np.ravel(self._grid.extremes([state.pressure])).tolist(), 0.0]

    def ask(self, gradients: Gradients) -> None:
        """For what the estimate of a plain step needs, so that one message serves."""
        is_weak = Disturbance(0.0, 0.0, self.history.travel).strength <= _STRONG
        looks = is_weak and not self._can_wait(gradients.state)
        for count in range(1, min(len(self._scheme.states), 3 if looks else 1) + 1):
            self._scheme.ask_distances(gradients.state, self.watched, count)
        self._scheme.ask_errors(gradients, self.watched)

    def _can_wait(self, new: State) -> bool:
        is_slow = 0 < self.history.rate * new.step_size < _SLOW
        return is_slow and self.history.disturbance > WEAK and bool(new.step % _SELDOM)

    def estimate(self, step: Step, steps: int = 1) -> Estimate:
        """Of a step that stands for so many."""
        scheme, new = self._scheme, step.state
        order = 0 if step.middle or step.is_restart else min(scheme.order, len(scheme.states) - 1)
        if order:
            self.ask(step.gradients)
        changes = scheme.distances(new, self.watched, 1)
        speeds_up = np.ones(len(changes), bool)
        if step.middle:
            errors, speeds_up = self._of_halves(step)
        elif order:
            errors = scheme.measure.local(scheme.ask_errors(step.gradients, self.watched))
        else:
            # With no earlier state, Euler's error follows from the equations' action on the change.
            errors = np.zeros(len(changes))
            for i, (damping, turning) in enumerate(self._rates(step, 1)):
                errors[i] = (
                    changes[i]
                    * min(turning * new.step_size / 2, 1)
                    / (1 + damping * new.step_size) ** 0.5
                )
        if self._model.viscous and len(self.watched) > self.count:
            errors = np.maximum(errors - drifts(scheme, new, self.watched), 0)
        ranges, at_rest, top_speed, pressures = self._ranges(step, changes)
        change = float(relative(changes, ranges).max(initial=0))
        means = np.array([own.rms for own in scheme.ask_distances(new, self.watched, 1)])
        speed = float(relative(means, ranges).max(initial=0)) / new.step_size
        speed += (self.history.speed - speed) * _SMOOTHING * bool(self.history.speed)
        magnitudes = ranges.copy()
        if pressures:  # its range is only how far it has moved
            magnitudes[len(new.scalars)] = max(pressures[1], -pressures[0])
        disturbance = self._disturbance(
            step, steps * change, speed, ranges, steps * changes > ROUNDING * magnitudes
        )
        # A field that is nearly uniform is measured against how far its extremes move.
        ends = [step.sizes.lows, step.sizes.highs]
        shifts = np.abs(np.subtract(ends, self.history.ends)).max(axis=0) / steps
        sizes = shifts * (disturbance.size / change if change else 1.0)
        return Estimate(
            order or 1,
            errors,
            ranges,
            self._scales(step, ranges, sizes),
            at_rest & speeds_up,
            disturbance,
            speed,
            top_speed,
            pressures,
        )

    def _of_halves(self, step: Step) -> tuple[Array, Array]:
        """What has died down within the first half leaves next to no error. For a mode that decays
        at any rate, the power 3/2 gives that error within a factor of a few.
        """
        assert step.middle
        measure, sizes = self._scheme.measure, []
        for i in self.watched:
            middle = step.middle.fields[i]
            first, second = middle - self._scheme.latest.fields[i], step.state.fields[i] - middle
            left = np.fmin(abs(second / first), 1)
            parts: list[Term] = [(second - first, left, np.sqrt(left)), (first,), (second,)]
            sizes += [measure.ask(i, [part], True) for part in parts]
        errors, first, second = measure.local(sizes).reshape(-1, 3).T
        if step.is_restart and self._model.viscous:  # it may jump, to fit its walls
            errors[self.count :] = 0
        return errors, second >= first

    def _disturbance(
        self, step: Step, change: float, speed: float, ranges: Array, has_moved: Array
    ) -> Disturbance:
        """Its size cannot grow by much more than the fields have moved. A field that has not, but
        for rounding errors, tells nothing of its pace.
        """
        history, counted = self.history, np.where(has_moved, ranges, np.inf)
        slowing = min(speed / history.speed, 1.0) if history.speed else 1.0
        own = Disturbance(
            history.disturbance + 2 * change, 0.0, history.travel * slowing**2 + change
        )
        if step.middle:
            size = max(change, history.disturbance - change)
        elif own._replace(size=0).strength > _STRONG:
            size = own.travel
        elif self._can_wait(step.state):
            size = history.disturbance
        elif has_moved.any() and (
            found := disturbance_of(self._scheme, step.state, self.watched, counted)
        ):
            size, own = found.size, own._replace(rate=found.rate)
        else:
            size = max(own.travel, history.disturbance - 2 * change)
        return own._replace(size=min(size, own.size, 1.0))

    def _ranges(self, step: Step, changes: Array) -> tuple[Array, Array, float, list[float]]:
        """Also whether each field was at rest, and the new entries of `History`."""
        model, tolerance, history, new = self._model, self._tolerance, self.history, step.state
        ranges = model.scales.covering(tolerance, step.sizes.lows, step.sizes.highs).tolist()
        at_rest, top_speed, pressures = model.scales.is_at_rest(tolerance).tolist(), 0.0, []
        if model.fluid.stores:
            # How far it has moved, so that its hydrostatic part does not count.
            low, high, before = history.pressures
            (least,), (most,) = self._grid.extremes([new.pressure])
            low, high = min(float(least), low), max(float(most), high)
            pressures = [low, high, before + float(changes[len(new.scalars)])]
            noise = (ROUNDING if model.flow.is_direct else model.rtol) / tolerance * max(high, -low)
            ranges.append(min(pressures[2], high - low) + noise)
            at_rest.append(before <= noise)
        if model.darcy.inertia:
            terms, rate = model.darcy.terms(new), 1 / self._end
            driven = model.darcy.driven_speed(terms, rate, new.pressure, _SLOW_FLOW * tolerance)
            top_speed = max(history.top_speed, step.sizes.max_speed)
            ranges += [top_speed + _SLOW_FLOW * driven] * len(new.velocity)
            at_rest += [history.top_speed <= _SLOW_FLOW * driven] * len(new.velocity)
        if not math.isfinite(sum(ranges)):
            raise SolverError("the fields are not finite (NaN)")
        return np.array(ranges), np.array(at_rest, bool), top_speed, pressures

    @property
    def _end(self) -> float:
        return self._model.case.timing("a run").end

    def _scales(self, step: Step, ranges: Array, sizes: Array) -> Array:
        """A plume that has spread out is measured against its present peak."""
        scales, sizes_now = ranges.copy(), zip(step.sizes.lows, step.sizes.highs, strict=True)
        least = max(WEAK, _NOISE * self._model.case.solver.tolerance / self._tolerance)
        for i, (low, high) in enumerate(sizes_now):
            if not self._is_fixed[i]:
                rounding = ROUNDING / self._tolerance * max(high, -low)
                scales[i] = min(max(high - low, sizes[i], least * ranges[i], rounding), ranges[i])
        return scales

    def noise(self, step: Step, estimate: Estimate) -> Array:
        """The errors of rounding and of the solvers, as parts of the scales."""
        noise = self._model.case.solver.tolerance * estimate.ranges
        noise[: len(step.sizes.lows)] += ROUNDING * np.maximum(
            step.sizes.highs, np.negative(step.sizes.lows)
        )
        return relative(_NOISE * noise, estimate.scales)

    def review(self, step: Step) -> list[float]:
        """The rates at which the errors of this step will fade."""
        return [
            own.damping
            for own in self._rates(step, 1 if step.is_restart else self._scheme.order + 1)
        ]

    def _rates(self, step: Step, count: int) -> list[Rates]:
        """For the distance from the extrapolation of so many states, or of two halves."""
        scheme, new, shapes = self._scheme, step.state, dict[int, list[Term]]()
        for i in range(self.count):
            if step.middle:
                earlier = [(2.0, step.middle.fields[i]), (-1.0, scheme.latest.fields[i])]
                shapes[i] = [(-1.0, new.fields[i]), *earlier]
            else:
                foreseen = scheme.extrapolated(new.step_size, count, i)
                shapes[i] = [(-1.0, new.fields[i]), *foreseen]
        return rates_of(self._model, new, scheme.measure, shapes)

    def is_due(self, step: Step) -> bool:
        """For a review. After a start, the shape of the errors changes from step to step."""
        scheme, number = self._scheme, step.state.step
        return (
            number < scheme.review_every and number & (number - 1) == 0
        ) or not number % scheme.review_every

    def add(self, step: Step, estimate: Estimate, damping: list[float], steps: int = 1) -> None:
        """Of a step that is accepted, and which stands for so many."""
        history, length, size = self.history, step.state.step_size, estimate.disturbance.size
        rate = 1 / length if step.middle else self._scheme.weights(length, estimate.order).rate
        keeps_pace = (
            self.may_grow
            and 0 < max(history.disturbance, history.travel) < WEAK
            and history.disturbance
        )
        peak = max(history.peak, size)
        for i, (before, fading) in enumerate(zip(history.errors, damping, strict=True)):
            made, whole = steps * rate * length * estimate.errors.item(i), estimate.ranges.item(i)
            if keeps_pace:
                error = min(before * size / history.disturbance + made, size * whole)
            else:
                made /= 1 if step.middle else 1 + fading / rate
                error = before / (1 + fading * length) ** steps + made
            ends = estimate.pressures[:2] if i == len(step.sizes.lows) else ()
            variation = min(estimate.scales.item(i), peak * whole)
            variation *= error > ROUNDING * max(map(abs, ends), default=0.0)
            history.errors[i], history.parts[i] = error, error / variation if variation else 0.0
        history.damping, history.disturbance, history.peak = damping, size, peak
        history.crest = size if estimate.speed > history.speed else max(history.crest, size)
        if step.middle or not self._can_wait(step.state):
            history.rate = estimate.disturbance.rate
        history.travel, history.speed = estimate.disturbance.travel, estimate.speed
        history.ends = [step.sizes.lows, step.sizes.highs]
        history.top_speed, history.pressures = estimate.top_speed, estimate.pressures

    def note_worst(self, time: float) -> None:
        """At an output time."""
        for i, part in enumerate(self.history.parts):
            self.history.worst = max(self.history.worst, [part, i, time])
