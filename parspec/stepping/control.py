"""Chooses each step. Choosing is separate from the scheme that computes it."""

import math
from dataclasses import dataclass

import numpy as np

from parspec.case.expression import Array
from parspec.case.schema import Time
from parspec.errors import SolverError
from parspec.grid.pointwise import add, combine
from parspec.parallel.collective import agreed, largest
from parspec.physics.model import Model
from parspec.physics.state import State
from parspec.stepping.imex import Imex2
from parspec.stepping.implicit import Implicit
from parspec.stepping.scheme import Scheme, Step

#: A time within this fraction of a step of its target has reached it.
NEAR = 1e-6
_MAX_GROWTH = 2.0  # BDF2 is stable for ratios of steps below 1 + √2
_MAX_RETRIES = 25


@dataclass
class ControlState:
    """What the controller remembers. Checkpoints keep it."""

    next_step: float = 0.0
    #: How fast the fields changed over the last step.
    last_speed: float = 0.0
    rejected: int = 0


def make_scheme(model: Model, settings: Time, states: list[State]) -> Scheme:
    if settings.scheme == "imex2":
        return Imex2(model, states, depth=3 if settings.step is None else 2)
    return Implicit(model, states, order=1 if settings.scheme == "euler" else 2)


def _later(time: float, step_size: float) -> float:
    """Rounded, so that decimal steps give decimal times however many are taken."""
    return float(f"{time + step_size:.15g}")


class GivenSteps:
    """The case's steps. Only the last is shortened, so output never changes the result."""

    def __init__(self, scheme: Scheme, settings: Time) -> None:
        self._scheme, self._settings = scheme, settings

    def propose(self, target: float) -> Step:
        assert self._settings.step
        now, end = self._scheme.latest.time, self._settings.end
        size = agreed(self._scheme.model.comm, float(self._settings.step({"t": now})))
        if not 0 < size < math.inf or _later(now, size) <= now:
            raise SolverError(f"time.step is {size:g}, but must be above 0 and advance the time")
        if now + size > end + NEAR * size:
            size = end - now
        return self._scheme.attempt(
            size, end if now + size >= end - NEAR * size else _later(now, size)
        )


class AutomaticSteps:
    """The longest step that meets three limits. A step that fails or exceeds one is retried.

    - The local error, estimated as (f − extrapolation) / (rate · s_order) with the weights of
      `scheme.py`, stays below `time.tolerance` of each field's range.
    - While the rate of change grows, as e^{g t}, g · step stays small. This resolves an
      instability that is still too weak for the error estimate to see.
    - For `imex2`, the CFL number stays below `time.cfl`.
    """

    def __init__(self, scheme: Scheme, settings: Time, memory: ControlState) -> None:
        self._scheme, self._settings, self._memory = scheme, settings, memory
        self._model, self._grid = scheme.model, scheme.model.grid
        self._exponent = 1 / (scheme.order + 1)
        self._longest = min(settings.max_step, settings.end / 20)
        self._inverse_gaps = []
        for a, axis in enumerate(self._grid.axes):
            gaps = axis.gaps if axis.periodic else np.append(axis.gaps, np.inf)
            self._inverse_gaps.append(self._grid.spread(a, 1 / np.minimum(gaps, np.roll(gaps, 1))))
        state = scheme.latest
        self._length = min(axis.length for axis in self._grid.axes)
        if not memory.next_step:
            values = self._model.transport.coefficients(state.time, state.scalars)
            rates = [
                np.max(values["diffusion", i, i] / values["capacity", i])
                for i in self._model.transport.rows
            ]
            rate = (
                float(largest(self._grid.comm, max(rates, default=0.0)))
                * (math.pi / self._length) ** 2
            )
            first = 0.1 * settings.tolerance / max(rate, 1 / settings.end)
            memory.next_step = state.step_size or min(first, self._cfl_step(state, values))

    def propose(self, target: float) -> Step:
        """Compute a step that does not pass `target`, and leaves no sliver before it."""
        scheme, memory = self._scheme, self._memory
        now, size = scheme.latest.time, min(memory.next_step, self._longest)
        for _ in range(_MAX_RETRIES):
            steps_left = math.ceil((target - now) / size - NEAR)
            if steps_left <= 4:
                size = (target - now) / max(steps_left, 1)
            if now + size == now:
                break
            try:
                step = scheme.attempt(size, target if steps_left <= 1 else now + size)
                allowed = agreed(self._grid.comm, self._allowed(step))
            except SolverError as error:
                reason, allowed = str(error), size / 4
            else:
                if allowed > 0.6 * size:
                    limit = agreed(self._grid.comm, self._growth_limit(step.state))
                    memory.next_step = min(allowed, limit, _MAX_GROWTH * size)
                    return step
                reason = "the error estimate or the CFL number stays too large"
            memory.rejected += 1
            size = max(allowed, size / 10)
        else:
            raise SolverError(f"no step succeeds, down to {size:.2g}: {reason}")
        raise SolverError(f"the automatic step fell to {size:.2g}: the solution may blow up here")

    def _allowed(self, step: Step) -> float:
        new = step.state
        self._scales = self._ranges(step)
        allowed = self._cfl_step(new, step.balance.values)
        weights = self._scheme.weights(new.step_size, self._scheme.order + 1)
        if len(weights.distances) > self._scheme.order:
            rate = self._scheme.weights(new.step_size, self._scheme.order).rate
            error = self._distance(new, weights.extrapolation) / (rate * weights.distances[-1])
            ratio = self._settings.tolerance / (error + 1e-300)
            allowed = min(allowed, 0.9 * new.step_size * ratio**self._exponent)
        return allowed

    def _ranges(self, step: Step) -> dict[int, float]:
        """The size that errors are measured against, for each field with a time derivative."""
        new, values, count = step.state, step.balance.values, len(step.state.scalars)
        watched = list(range(count))
        if self._model.darcy.inertia:
            watched += range(count + 1, len(new.fields))
        local = [(new.fields[i].max(), -new.fields[i].min()) for i in watched]
        local.append((max((np.max(values["diffusion", i, i]) for i in range(count)), default=0), 0))
        *extremes, (diffusivity, _) = largest(self._grid.comm, local)
        if not np.isfinite(extremes).all():
            raise SolverError("the fields are not finite (NaN)")
        ranges = [high + low + 1e-3 * max(high, low) + 1e-12 for high, low in extremes[:count]]
        # A flow far slower than diffusion, or than one crossing in the whole run, hardly counts.
        slow = diffusivity / self._length or self._length / self._settings.end
        speed = np.max(extremes[count:], initial=0) + 1e-2 * slow
        return dict(zip(watched, ranges + [speed] * (len(watched) - count), strict=True))

    def _distance(self, new: State, weights: list[float]) -> float:
        """The largest relative, root-mean-square distance to a combination of earlier states."""
        grid, fixed, distance = self._grid, self._model.transport.fixed, 0.0
        for i, scale in self._scales.items():
            earlier = [
                (w, state.fields[i]) for w, state in zip(weights, self._scheme.states, strict=False)
            ]
            difference = combine(grid.work("load"), [(-1.0, new.fields[i]), *earlier])
            if i < len(fixed):
                fixed[i].put(difference, 0.0)
            distance = max(distance, float(grid.norms(difference[None])[0]) / scale)
        return distance

    def _growth_limit(self, new: State) -> float:
        change, before = self._distance(new, [1.0]), self._memory.last_speed
        speed = self._memory.last_speed = change / new.step_size
        if change < self._model.case.solver.tolerance or not 0 < before < speed:
            return math.inf
        growth = 2 * math.log(speed / before) / (new.step_size + self._scheme.latest.step_size)
        return max(2 * self._settings.tolerance**self._exponent / growth, 0.7 * new.step_size)

    def _cfl_step(self, state: State, values: dict) -> float:
        """cfl / max(Σ_a |u_a| / (capacity · gap_a))"""
        if self._settings.scheme != "imex2" or not len(state.scalars):
            return math.inf
        grid = self._grid
        crossings: Array = grid.work("load")
        crossings.fill(0)
        for speed, inverse_gap in zip(state.velocity, self._inverse_gaps, strict=True):
            term = np.abs(speed, out=grid.work("term"))
            add(crossings, 1.0, np.multiply(term, inverse_gap, out=term))
        rates = [np.max(crossings / values["capacity", i]) for i in range(len(state.scalars))]
        return self._settings.cfl / (float(largest(grid.comm, max(rates))) + 1e-300)
