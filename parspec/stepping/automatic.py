"""Automatic steps: the longest that meets these limits. One that fails or exceeds one is retried.

- The local error of `errors.py` stays below `time.tolerance` of each field's scale.
- Errors that nothing damps add up, over the whole run, to no more than a transient's would.
- A weak disturbance is followed relative to its own size: see `disturbance.py`.
- The data are followed, and a step ends on each of their jumps: see `checks/schedule.py`.
- The IMEX schemes keep to the CFL number, and to the rate of buoyancy: see `limits.py`.
"""

import math
from dataclasses import replace

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Time
from parspec.checks.schedule import NEAR
from parspec.errors import SolverError
from parspec.parallel.portable import root
from parspec.parallel.progress import PROGRESS
from parspec.physics.equation import Terms
from parspec.physics.gradients import Gradients
from parspec.physics.scales import relative
from parspec.physics.state import State
from parspec.physics.stiffness import reaction_rate
from parspec.stepping.control_state import ControlState
from parspec.stepping.disturbance import Disturbance, disturbance_of
from parspec.stepping.errors import Estimate, TimeErrors
from parspec.stepping.scheme import Scheme, Step

#: The next step aims this far below the error's limit, so that few are rejected.
_SAFETY = 0.9
#: By order. BDF2 is stable for ratios of steps below 1 + √2, and BDF3 below 1.5.
_MAX_GROWTH = {1: 2.0, 2: 2.0, 3: 1.4}
#: A retry is at most this much shorter, since the estimate of so large an error means little.
_MAX_CUT = 10.0
_CUT_AFTER_FAILURE = 4.0
_MAX_RETRIES = 25
#: So that its series shows what happens, a run has at least this many steps.
LEAST_STEPS = 20
#: The last few steps before an output time or a jump are made equal, which leaves no sliver.
_LANDING_STEPS = 4
#: The first step is this part of tolerance / (the fastest rate), so that it is surely accurate.
_FIRST = 0.1
#: A transient errs by about tolerance^(order / (order + 1)). All steps together may err by so many
#: times that, which for the defaults is 1%.
_TRANSIENTS = 5.0
#: Below this Courant number, a flow may stir the scalars less than they change anyway. It then
#: shows a disturbance that they hide.
_STIRRING = 0.1
#: What is left of a strong transient that dies out may turn by this phase in a step. That still
#: lets a mode that grows beneath it show.
_REMNANT = 0.5
#: One that turns so often in the time between two outputs is gone before anyone looks.
_GONE = 50.0
#: Steps that follow a disturbance change by no more than this, since a sudden change shows in the
#: third derivative. The same holds where it is lost from sight for a while.
_GENTLY = 1.25
#: Errors that last get this part of that, since a probe may see their peak, and a lower range.
_LASTING = 0.4
#: The solvers seldom err by more than this part of what they may. A weak disturbance that a restart
#: took for their errors would be lost, and a restart that is too short costs only a few steps.
_TYPICAL_NOISE = 1e-3
#: The CFL limit may fall by a few times its last change. It is kept that far away, but no
#: further than this beyond its last fall.
_CFL_FORESIGHT, _CFL_MARGIN = 3.0, 0.05


def _step_for(size: float, ratio: float, power: int) -> float:
    """At which an error that is so many times too large, and goes as that power, is just right."""
    return size / root(max(ratio, 1e-100), power)


class AutomaticSteps:
    def __init__(
        self, scheme: Scheme, settings: Time, memory: ControlState, errors: TimeErrors
    ) -> None:
        self._scheme, self._settings, self._memory, self._errors = scheme, settings, memory, errors
        self._model, self._grid = scheme.model, scheme.model.grid
        self._longest = min(settings.max_step, settings.end / LEAST_STEPS)
        #: What all steps together may err by.
        self._budget = _TRANSIENTS * root(settings.tolerance, scheme.order + 1) ** scheme.order
        state, scheme.ask_more = scheme.latest, self._ask
        terms = self._model.terms(state)
        if not memory.first_step:
            memory.first_step = _FIRST * settings.tolerance / self._fastest_rate(state, terms)
        if not memory.next_step:
            first = min(memory.first_step, scheme.limits.cfl_step(state, terms))
            memory.next_step = state.step_size or first

    def _ask(self, gradients: Gradients, terms: list[Terms]) -> None:
        if self._settings.is_imex:  # first, since advection can use the slopes that it finds
            self._scheme.limits.ask(gradients, terms)
        self._errors.ask(gradients)
        velocity = range(len(gradients.state.scalars) + 1, len(gradients.state.names))
        for count in (1, 2, 3)[: len(self._scheme.states) * bool(self._memory.driven_speed)]:
            self._scheme.ask_distances(gradients.state, velocity, count)

    def _fastest_rate(self, state: State, terms: list[Terms]) -> float:
        model, grid = self._model, self._grid
        wavenumber, speed = math.pi / grid.shortest_side, np.abs(state.velocity).max(axis=0)
        rates: list[Value] = [1 / self._settings.end]
        for i, own in enumerate(terms):
            carried = speed * wavenumber * model.case.scalars[i].advected
            rates.append((own.diffusion[i] * wavenumber**2 + carried) / own.capacity)
        if model.darcy.inertia:
            darcy = model.darcy
            drags = darcy.terms(state).diagonal
            stresses = darcy.friction + darcy.convective * speed * wavenumber
            rates += [(alpha + stresses) / darcy.inertia for alpha in drags]
        if model.fluid.stores:
            flow = model.darcy.terms(state)
            rates.append(model.hydraulic_rate(flow, 1 / self._settings.end))
        reacting = reaction_rate(grid, terms, model.slopes(state))
        return float(max(grid.extremes(rates)[1].max(), reacting))

    def propose(self, target: float) -> Step:
        """Compute a step that does not pass `target`."""
        scheme, memory, schedule = self._scheme, self._memory, self._scheme.schedule
        now, size, near = (
            float(scheme.latest.time),
            memory.next_step,
            NEAR * scheme.latest.step_size,
        )
        if (jump := schedule.next_break(now + near)) < target - NEAR * min(size, target - now):
            target = jump
        is_restart = schedule.has_sharp_break(now - near, now + near)
        size = memory.restart_step or size if is_restart else size
        is_restart = is_restart or not scheme.latest.step
        size = schedule.longest_step(now, min(size, self._longest))
        for _ in range(_MAX_RETRIES):
            steps_left = math.ceil((target - now) / size - NEAR)
            if steps_left <= _LANDING_STEPS:
                size = (target - now) / max(steps_left, 1)
            if now + size == now:
                break
            time = target if steps_left <= 1 else now + size
            try:
                if is_restart or len(scheme.states) <= scheme.order:
                    step = scheme.attempt_in_halves(size, time, is_restart)
                else:
                    step = scheme.attempt(size, time)
                self._estimate = self._errors.estimate(step)
                accurate = self._accurate_step(step, self._estimate)
            except SolverError as error:
                reason, allowed = str(error), size / _CUT_AFTER_FAILURE
            else:
                stable = self._stable_step(step)
                if size <= min(accurate, stable) * (1 + 2 * NEAR):
                    self._limits = accurate, stable
                    return step
                reason = "the error estimate stays too large, or the step unstable"
                allowed = min(_SAFETY * accurate, (1 - _CFL_MARGIN) * stable)
                # A jump that looked harmless may be to blame.
                if not step.middle and schedule.next_break(scheme.states[-1].time) <= now + near:
                    is_restart, allowed = True, min(size, stable)
            memory.rejected += 1
            size = max(allowed, size / _MAX_CUT)
            PROGRESS.beat(f"trying again with a step of {size:.2g}")
        else:
            raise SolverError(f"no step succeeds, down to {size:.2g}: {reason}")
        raise SolverError(f"the automatic step fell to {size:.2g}: the solution may blow up here")

    def accept(self, step: Step) -> None:
        """Plan the next one, before the scheme moves on."""
        scheme, memory, margin, size = self._scheme, self._memory, 0.0, step.state.step_size
        accurate, stable = self._limits
        if stable < math.inf:
            fall = 1 - stable / memory.cfl_step if memory.cfl_step else -1.0
            margin = min(_CFL_FORESIGHT * abs(fall), _CFL_MARGIN + max(fall, 0))
            memory.cfl_step = stable
        stable = max(1 - margin, 1 / _MAX_CUT) * stable
        grown = _MAX_GROWTH[scheme.order] * size
        memory.next_step = min(_SAFETY * accurate, stable, grown)
        if not step.middle:
            following = self._following_step(step, self._estimate)
            if following < math.inf:
                memory.following_step = max(_SAFETY * following, size / _GENTLY)
            elif memory.following_step < grown:
                memory.following_step *= _GENTLY
            else:
                memory.following_step = 0.0
            memory.next_step = min(memory.next_step, memory.following_step or math.inf)
        elif step.is_restart and scheme.latest.step:
            memory.restart_step = min(_SAFETY * accurate, stable, _MAX_CUT * size)
            memory.following_step = 0.0
        memory.last_flow = step.sizes.max_speed
        self._errors.add(step, self._estimate, self._damping)

    def _following_step(self, step: Step, estimate: Estimate) -> float:
        """The longest that follows a weak disturbance in the fields, or in a flow that is slow."""
        scheme, model, new, size = self._scheme, self._model, step.state, step.state.step_size
        order, limits, terms = scheme.order, [math.inf], step.balance.terms

        def follow(own: Disturbance, error: float, is_growing: bool) -> None:
            allowed = np.array(self._weak_error(own, step, is_growing))
            limits.extend(map(_step_for, [size] * 2, error / allowed, (order + 1, order)))

        if (own := estimate.disturbance).rate:
            error = relative(estimate.errors, estimate.ranges).max() / own.size
            follow(own, error, estimate.speed > self._errors.history.speed)
        is_driven, memory = scheme.driving and step.sizes.max_speed, self._memory
        is_slow = is_driven and max(scheme.limits.crossing_rates(new, terms)) * size < _STIRRING
        if not is_slow or self._is_noise(step):
            memory.driven_speed = 0.0
        else:
            if self._errors.is_due(step) or not memory.driven_speed:
                memory.driven_speed = model.driven_speed(new, model.case.solver.tolerance)
            speed = max(memory.driven_speed, step.sizes.max_speed)
            velocity, buoyancy = range(len(new.scalars) + 1, len(new.names)), 0.0
            if self._settings.is_imex:
                buoyancy = max(scheme.limits.buoyancy_rates(step.gradients, terms))
            if flow := disturbance_of(scheme, new, velocity, np.full(len(velocity), speed)):
                follow(
                    flow,
                    flow.error(size, order, buoyancy),
                    step.sizes.max_speed > self._memory.last_flow,
                )
        return min(limits)

    def _is_noise(self, step: Step) -> bool:
        """Inertia adds the errors of the solves up to a flow that is smooth in time, but no
        mode.
        """
        model, new = self._model, step.state
        if not model.darcy.inertia:
            return False
        driven = model.driven_speed(replace(new, step_size=new.time), model.case.solver.tolerance)
        return step.sizes.max_speed < model.rtol * driven

    def _leniency(self) -> float:
        """By how much the tolerance gives way to a crowd of jumps. The response to each is then
        small beside the fields' range at any place, and may err as a whole transient does.
        """
        latest = self._scheme.latest
        crowding = self._scheme.schedule.crowding(latest.time + NEAR * latest.step_size)
        return 1 + crowding * (self._budget / self._settings.tolerance - 1)

    def _weak_error(self, own: Disturbance, step: Step, is_growing: bool) -> tuple[float, float]:
        """What a step may err by, as a part of a disturbance; and for its errors not to add up."""
        tolerance, leniency, errors = self._settings.tolerance, self._leniency(), self._errors
        allowed = tolerance * own.strength * leniency**2
        # What feeds itself keeps all its errors, and under data that change it may do so again.
        if errors.may_grow and (is_growing or self._model.case.unsteady_keys):
            return allowed, self._budget * own.strength * step.state.step_size / step.state.time
        if is_growing:
            return allowed, math.inf
        resolved = Disturbance(1.0, _REMNANT).error(1.0, self._scheme.order)
        remnant = tolerance * Disturbance(errors.history.crest).strength
        is_gone = own.rate * min(self._model.case.output.every, self._settings.end) > _GONE
        if is_gone and self._scheme.driving and remnant < resolved:  # it may hide a mode as slow
            rates = self._scheme.limits.buoyancy_rates(step.gradients, step.balance.terms)
            is_gone = own.rate > max(rates)
        return max(allowed, resolved if is_gone else min(remnant, resolved)), math.inf

    def _accurate_step(self, step: Step, estimate: Estimate) -> float:
        """The step whose error would be just what is allowed."""
        errors, size, first = self._errors, step.state.step_size, self._memory.first_step
        tolerance, parts = (
            self._settings.tolerance * self._leniency(),
            relative(estimate.errors, estimate.scales),
        )

        noise = self._errors.noise(step, estimate)

        def steps_for(ratios: Array, power: int) -> Array:
            return np.array([_step_for(size, ratio, power) for ratio in ratios.tolist()])

        def lasting(damping: list[float]) -> Array:
            """The filter damps errors too, and its own are far larger."""
            fading = np.full(len(parts), math.inf)
            fading[: len(damping)] = damping
            fading[[i for i, own in enumerate(step.statuses) if own.filters]] = math.inf
            # Early in a run, the scales have mostly yet to grow.
            duration = min(math.sqrt(step.state.time * self._settings.end), 10 * step.state.time)
            allowed = max(_LASTING * self._budget, tolerance) * size * (fading + 1 / duration)
            return steps_for(parts / np.maximum(allowed, noise), estimate.order)

        steps, self._damping = (
            steps_for(parts / tolerance, estimate.order + 1),
            errors.history.damping,
        )
        limits = (
            steps
            if step.middle and tolerance == self._settings.tolerance
            else lasting(self._damping)
        )
        if size <= steps.min(initial=math.inf) and (errors.is_due(step) or np.any(limits < size)):
            self._damping = errors.review(step)
            limits = limits if limits is steps else lasting(self._damping)
        steps = np.minimum(steps, limits)
        steps[estimate.is_starting] = np.maximum(steps[estimate.is_starting], first)
        accurate = float(steps.min(initial=math.inf))
        if step.middle and (own := estimate.disturbance).size:
            error = relative(estimate.errors, estimate.ranges).max()
            # At the start the steps are short anyway, and rounding errors are not to choose them.
            part = _TYPICAL_NOISE if step.state.step > self._scheme.order + 1 else 1.0
            allowed = own.size * self._weak_error(own, step, True)[0] + part * noise.max()
            accurate = min(accurate, max(_step_for(size, error / allowed, 2), first))
        return accurate

    def _stable_step(self, step: Step) -> float:
        if not self._settings.is_imex:
            return math.inf
        limits, terms = self._scheme.limits, step.balance.terms
        return min(limits.cfl_step(step.state, terms), limits.buoyancy_step(step.gradients, terms))
