"""Automatic steps: the longest that meets three limits. One that fails or exceeds one is retried.

- The local error, estimated as (f − extrapolation) / (rate · s_order) with the weights of
  `scheme.py`, stays below `time.tolerance` of each field's scale.
- A mode that grows is followed: see `growth.py`.
- The IMEX schemes keep to the CFL number, and to the rate of buoyancy: see `limits.py`.

No step passes over a pulse in the data.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Time
from parspec.checks.pulses import pulses_of
from parspec.errors import SolverError
from parspec.grid.pointwise import Term
from parspec.parallel.collective import on_root
from parspec.parallel.portable import root
from parspec.parallel.progress import PROGRESS
from parspec.physics.equation import Terms
from parspec.physics.gradients import Gradients
from parspec.physics.scales import ROUNDING, relative
from parspec.physics.state import State
from parspec.physics.stiffness import reaction_rate
from parspec.stepping.control_state import ControlState
from parspec.stepping.growth import Growth
from parspec.stepping.scheme import NEAR, Scheme, Step

#: The next step aims this far below the error's limit, so that few are rejected.
_SAFETY = 0.9
#: By order. BDF2 is stable for ratios of steps below 1 + √2, and BDF3 below 1.5.
_MAX_GROWTH = {1: 2.0, 2: 2.0, 3: 1.4}
#: A retry is at most this much shorter, since the estimate of so large an error means little.
_MAX_CUT = 10.0
_CUT_AFTER_FAILURE = 4.0
_MAX_RETRIES = 25
#: So that data which change in time are looked at, a run has at least this many steps.
LEAST_STEPS = 20
#: The last few steps before an output time are made equal, which leaves no sliver.
_LANDING_STEPS = 4
#: The first step is this part of tolerance / (the fastest rate), so that it is surely accurate.
_FIRST = 0.1
#: It is also no more than this part of any pulse in the data.
_OF_PULSE = 1e-3
#: What happens within this part of that step is a jump, which no step can resolve.
_INSTANT = 1e-12
#: The CFL limit may fall by a few times its last change. It is kept that far away, but no
#: further than this beyond its last fall.
_CFL_FORESIGHT, _CFL_MARGIN = 3.0, 0.05
#: A flow of this part of what the force could drive is too slow to matter.
_SLOW_FLOW = 1e-4


class AutomaticSteps:
    def __init__(self, scheme: Scheme, settings: Time, memory: ControlState) -> None:
        self._scheme, self._settings, self._memory = scheme, settings, memory
        self._model, self._grid = scheme.model, scheme.model.grid
        self._longest = min(settings.max_step, settings.end / LEAST_STEPS)
        state, fluid = scheme.latest, self._model.fluid
        data = *self._model.flow_coefficients, *fluid.pressure.data.values()
        #: Otherwise the flow changes only with the scalars, whose errors are measured anyway.
        self._has_timed_flow = (
            fluid.stores or bool(fluid.rates) or any("t" in c.formula.variables for c in data)
        )
        #: The fields that have a time derivative.
        self._watched = [*range(len(state.scalars)), *self._model.flow.remembered]
        if fluid.stores and not memory.pressures:
            memory.pressures = [*np.ravel(self._grid.extremes([state.pressure])).tolist(), 0.0]
        terms, self._growth = self._model.terms(state), Growth(scheme, self._watched, memory)
        self._pulses = deque(on_root(self._grid.comm, lambda: pulses_of(self._model.case)))
        scheme.ask_more = self._ask
        if not memory.first_step:
            memory.first_step = _FIRST * settings.tolerance / self._fastest_rate(state, terms)
        for pulse in self._pulses:
            memory.first_step = min(memory.first_step, _OF_PULSE * (pulse.end - pulse.start))
        if not memory.next_step:
            first = min(memory.first_step, scheme.limits.cfl_step(state, terms))
            memory.next_step = state.step_size or first

    def _ask(self, gradients: Gradients, terms: list[Terms]) -> None:
        scheme = self._scheme
        for count in (1, min(scheme.order + 1, len(scheme.states))):
            scheme.ask_distances(gradients.state, self._watched, count)
        if self._settings.is_imex:
            scheme.limits.ask(gradients, terms)

    def _fastest_rate(self, state: State, terms: list[Terms]) -> float:
        model, grid = self._model, self._grid
        wavenumber, speed = math.pi / grid.shortest_side, np.abs(state.velocity).max(axis=0)
        rates: list[Value] = [1 / self._settings.end]
        for i, own in enumerate(terms):
            carried = speed * wavenumber * model.case.scalars[i].advected
            rates.append((own.diffusion[i] * wavenumber**2 + carried) / own.capacity)
        if model.darcy.inertia:
            darcy = model.darcy
            drags = darcy.terms(state.time, state.scalars).diagonal
            stresses = darcy.friction + darcy.convective * speed * wavenumber
            rates += [(alpha + stresses) / darcy.inertia for alpha in drags]
        if model.fluid.stores:
            flow = model.darcy.terms(state.time, state.scalars)
            rates.append(model.hydraulic_rate(flow, 1 / self._settings.end))
        reacting = reaction_rate(grid, terms, model.slopes(state))
        return float(max(grid.extremes(rates)[1].max(), reacting))

    def propose(self, target: float) -> Step:
        """Compute a step that does not pass `target`."""
        scheme, memory = self._scheme, self._memory
        now, size = scheme.latest.time, min(memory.next_step, self._longest)
        target = min(target, self._next_peak(now))
        for _ in range(_MAX_RETRIES):
            steps_left = math.ceil((target - now) / size - NEAR)
            if steps_left <= _LANDING_STEPS:
                size = (target - now) / max(steps_left, 1)
            if now + size == now:
                break
            try:
                step = scheme.attempt(size, target if steps_left <= 1 else now + size)
                scales, at_rest = self._scales(step)
                accurate = self._accurate_step(step, scales, at_rest)
            except SolverError as error:
                reason, allowed = str(error), size / _CUT_AFTER_FAILURE
            else:
                stable = self._stable_step(step)
                if size <= min(accurate, stable) * (1 + 2 * NEAR):
                    self._plan(step, scales, accurate, stable)
                    return step
                reason = "the error estimate stays too large, or the step unstable"
                allowed = min(_SAFETY * accurate, (1 - _CFL_MARGIN) * stable)
            memory.rejected += 1
            size = max(allowed, size / _MAX_CUT)
            PROGRESS.beat(f"trying again with a step of {size:.2g}")
        else:
            raise SolverError(f"no step succeeds, down to {size:.2g}: {reason}")
        raise SolverError(f"the automatic step fell to {size:.2g}: the solution may blow up here")

    def _next_peak(self, now: float) -> float:
        """Of a pulse that the run is not well inside yet. A step that ends there must see it."""
        pulses = self._pulses
        while pulses and now >= (pulses[0].start + pulses[0].peak) / 2:
            pulses.popleft()
        return pulses[0].peak if pulses else math.inf

    def _plan(self, step: Step, scales: Array, accurate: float, stable: float) -> None:
        memory, margin, new = self._memory, 0.0, step.state
        count = len(new.scalars)
        sums = memory.errors or [0.0] * count
        memory.errors = [a + b for a, b in zip(sums, self._errors.tolist()[:count], strict=True)]
        if stable < math.inf:
            fall = 1 - stable / memory.cfl_step if memory.cfl_step else -1.0
            margin = min(_CFL_FORESIGHT * abs(fall), _CFL_MARGIN + max(fall, 0))
            memory.cfl_step = stable
        memory.top_speed, memory.pressures = self._top_speed, self._pressures
        grown = _MAX_GROWTH[self._scheme.order] * new.step_size
        limits = [_SAFETY * accurate, max(1 - margin, 1 / _MAX_CUT) * stable, grown]
        memory.next_step = min(*limits, self._growth.limit(step, scales))

    def _scales(self, step: Step) -> tuple[Array, Array]:
        """For each watched field: what its errors are measured against, and if it was at rest."""
        model, tolerance, self._top_speed = self._model, self._settings.tolerance, 0.0
        new, scales = (
            step.state,
            model.scales.covering(tolerance, step.sizes.lows, step.sizes.highs),
        )
        at_rest = model.scales.is_at_rest(tolerance)
        self._pressures = self._memory.pressures
        if model.fluid.stores:
            scale, was_still = self._pressure_scale(new)
            scales, at_rest = np.append(scales, scale), np.append(at_rest, was_still)
        if model.darcy.inertia:
            darcy, before = model.darcy, self._memory.top_speed
            terms, rate = darcy.terms(new.time, new.scalars), 1 / self._settings.end
            slow = _SLOW_FLOW * darcy.driven_speed(
                terms, rate, new.pressure, _SLOW_FLOW * tolerance
            )
            self._top_speed = max(before, self._grid.largest(np.abs(new.velocity)))
            scales = np.append(scales, [self._top_speed + slow] * len(new.velocity))
            at_rest = np.append(at_rest, [before <= slow] * len(new.velocity))
        if not np.isfinite(scales).all():
            raise SolverError("the fields are not finite (NaN)")
        return scales, at_rest

    def _pressure_scale(self, new: State) -> tuple[float, bool]:
        """How far it has moved, so that neither its hydrostatic part counts nor a box far larger
        than the cone of a well. Also whether it was at rest.
        """
        low, high, before = self._memory.pressures
        (least,), (most,) = self._grid.extremes([new.pressure])
        low, high = min(float(least), low), max(float(most), high)
        travel = before + float(self._scheme.distances(new, self._watched, 1)[len(new.scalars)])
        self._pressures = [low, high, travel]
        error = ROUNDING if self._model.flow.is_direct else self._model.rtol
        noise = error / self._settings.tolerance * max(high, -low)
        return min(travel, high - low) + noise, before <= noise

    def _accurate_step(self, step: Step, scales: Array, at_rest: Array) -> float:
        """The step whose error would be just the tolerance."""
        scheme, new, size = self._scheme, step.state, step.state.step_size
        order = min(scheme.order, len(scheme.states) - 1)
        if order:
            weights = scheme.weights(size, order + 1)
            errors = scheme.distances(new, self._watched, order + 1)
            # Where a switch makes kinks in time, the step is no better than the extrapolation.
            if not self._model.transport.has_ramps:
                errors /= scheme.weights(size, order).rate * weights.distances[-1]
        else:
            errors, is_speeding_up = self._first_errors(new)
            at_rest = at_rest & (is_speeding_up | (size < _INSTANT * self._memory.first_step))
        if self._has_timed_flow:
            count = len(new.scalars)
            errors[:count] = np.maximum(errors[:count], self._flow_errors(step))
        self._errors = errors
        ratios = relative(errors, scales * self._settings.tolerance)
        steps = np.array([size / root(max(r, 1e-100), max(order, 1) + 1) for r in ratios.tolist()])
        steps[at_rest] = np.maximum(steps[at_rest], self._memory.first_step)
        return float(steps.min(initial=math.inf))

    def _first_errors(self, new: State) -> tuple[Array, Array]:
        """With no earlier state, backward Euler's error is half its distance from forward Euler.

        Also whether each field has moved further than its first rate of change foretold.
        """
        model, count = self._model, len(new.scalars)
        start = replace(self._scheme.latest, fields=self._scheme.latest.fields.copy())
        model.transport.impose(start.time, start.scalars)
        balance, scalars = model.steady_balance(start), start.scalars
        foretold = balance.load - balance.operator.apply(scalars)
        for field, terms in zip(foretold, balance.terms, strict=True):
            capacity = self._grid.gather_scatter.average(np.full(field.shape, terms.capacity))
            field[...] = new.step_size * self._grid.gather_scatter.average(field) / capacity
        moved = new.scalars - scalars
        sizes = [
            self._grid.norms(balance.operator.clear_fixed(f))
            for f in (moved - foretold, moved, foretold)
        ]
        others = len(self._watched) - count  # the flow may start with a jump, to fit its walls
        errors = np.append(sizes[0] / 2, [0.0] * others)
        return errors, np.append(sizes[1] >= sizes[2], np.ones(others, bool))

    def _flow_errors(self, step: Step) -> Array:
        """An IMEX step has advected with the extrapolated flow ũ, and errs by (u − ũ)·∇f / rate.

        So may an implicit step, which cannot tell when within it the flow has changed.
        """
        scheme, new, terms = self._scheme, step.state, step.balance.terms
        first, rate = len(new.scalars) + 1, scheme.weights(new.step_size, scheme.order).rate
        misses: list[list[Term]] = []
        for i, scalar in enumerate(self._model.case.scalars):
            misses.append([(0.0,)])
            for a, u in enumerate(new.velocity if scalar.advected else ()):
                change = [(-1.0, u), *scheme.extrapolated(new.step_size, scheme.order, first + a)]
                factors = step.gradients(i, a), 1 / (rate * terms[i].capacity)
                misses[-1] += [(*part, *factors) for part in change]
        return self._grid.norms_of(misses)

    def _stable_step(self, step: Step) -> float:
        if not self._settings.is_imex:
            return math.inf
        limits, terms = self._scheme.limits, step.balance.terms
        return min(limits.cfl_step(step.state, terms), limits.buoyancy_step(step.gradients, terms))
