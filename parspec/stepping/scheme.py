"""What the time schemes share: earlier states, and the weights that combine them.

Let s_k be the time from earlier state k (0 is the latest) to the new state. The polynomial through
the earlier states gives the extrapolation, and that through the new one too gives the derivative:

    f ≈ Σ_k e_k f_k,                     e_k = Π_{j≠k} s_j / (s_j − s_k)
    ∂t f ≈ rate · f − Σ_k (e_k / s_k) f_k,   rate = Σ_k 1 / s_k

One earlier state gives backward Euler, and two and three give BDF2 and BDF3 with variable steps.
The same difference of a rate's integral is the mean that `timeline/means.py` takes of it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.names import gradient_names
from parspec.checks.schedule import NEAR, Schedule
from parspec.diagnostics.budgets import PER_BUDGET, SOURCES, TAKEN_UP, WALLS, BudgetRates, summed
from parspec.diagnostics.sizes import Sizes
from parspec.formulas.step_time import StepTime, Window
from parspec.grid.pointwise import Term, aligned, combine
from parspec.model.model import Model
from parspec.parallel.collective import on_root
from parspec.physics.equation import Terms
from parspec.physics.gradients import Gradients
from parspec.physics.state import Past, State
from parspec.physics.stiffness import is_stiff
from parspec.physics.transport import Balance
from parspec.stepping.differences import Measure, Size
from parspec.stepping.limits import ExplicitLimits
from parspec.stepping.stabilisation import Stabiliser, Status


class Weights(NamedTuple):
    distances: list[float]
    extrapolation: list[float]
    rate: float
    past: list[float]


@lru_cache(maxsize=8)
def weights_for(step_sizes: tuple[float, ...]) -> Weights:
    s = list(accumulate(step_sizes))
    e = [math.prod([s_j / (s_j - s_k) for s_j in s if s_j != s_k], start=1.0) for s_k in s]
    return Weights(s, e, sum(1 / d for d in s), [a / d for a, d in zip(e, s, strict=True)])


class Step(NamedTuple):
    """A step that has been computed, and can be accepted or dropped."""

    state: State
    balance: Balance
    gradients: Gradients
    #: The mean flux of each scalar through each face.
    fluxes: list[float]
    sizes: Sizes
    #: Of each scalar's filter and clip.
    statuses: list[Status]
    iterations: int
    #: If it was taken in two halves, the state between them.
    middle: State | None = None
    #: Whether the data have jumped, so that no earlier state tells anything of the next.
    is_restart: bool = False


class Scheme(ABC):
    #: Steps between two regular reviews of the spectrum.
    review_every: int

    def __init__(
        self,
        model: Model,
        states: list[State],
        statuses: list[Status] | None,
        order: int,
        depth: int,
    ) -> None:
        """`states` has the latest first; `depth` is how many of them are kept."""
        self.model, self.order, self.states, self._depth = model, order, states[:depth], depth
        self.limits, self._rates = ExplicitLimits(model), BudgetRates(model)
        self._stabiliser = Stabiliser(model, self.review_every)
        self.statuses = self._stabiliser.start(self.latest) if statuses is None else statuses
        if bores := model.wells.bores:
            bores.hold(self.latest.heads)
        if not len(self.latest.totals):
            self.open_budgets()
        for state in self.states:  # format 3 has no budgets by term
            state.totals, state.carried = map(self._rates.padded, (state.totals, state.carried))
        #: The scalars that the flow depends on.
        self.driving = sorted({j for c in model.flow_coefficients for j in c.uses})
        if model.is_frozen and model.transport.follows_flow:
            changing = {"t", *model.transport.names, *model.wells.following}
            changing.update(gradient_names(model.transport.names, model.grid.dimension))
            model.transport.freeze(self.latest.scalars, model.fluid.motion(self.latest), changing)
        self._spare: State | None = None
        self._gradients = self._new_gradients = Gradients(model.grid, self.latest)
        self._distances: dict[tuple[int, int], Size] = {}
        #: A controller asks here for what it will need of a new state, so that one message serves.
        self.ask_more: Callable[[Gradients, list[Terms]], None] = lambda gradients, terms: None
        self._load = aligned(states[0].scalars.shape)
        rows = model.flow.remembered
        self._past_flow = aligned((len(rows), *model.grid.shape)) if rows else None
        self.measure = Measure(model)
        self.schedule = on_root(model.comm, lambda: Schedule(model.case))
        #: Whether it is within a step of two halves.
        self._is_halved = False
        #: Of the sources that are not stiff.
        self._lagged_slopes: dict[tuple[int, int], Value] = {}

    @property
    def latest(self) -> State:
        return self.states[0]

    def weights(self, step_size: float, count: int) -> Weights:
        """From the latest `count` states, or as many as there are."""
        return weights_for((step_size, *[state.step_size for state in self.states[:count][:-1]]))

    def extrapolated(self, step_size: float, count: int, which: int | slice) -> list[Term]:
        """Some of the fields, from the latest `count` states."""
        weights = self.weights(step_size, count).extrapolation
        return [(w, state.fields[which]) for w, state in zip(weights, self.states, strict=False)]

    def extrapolate(self, new: State, count: int, which: int | slice = slice(None)) -> None:
        combine(new.fields[which], self.extrapolated(new.step_size, count, which))

    def ask_distances(self, new: State, fields: Sequence[int], count: int) -> list[Size]:
        """Of each field from its extrapolation. They are kept until the new state changes."""
        for i in (i for i in fields if (i, count) not in self._distances):
            terms = [(-1.0, new.fields[i]), *self.extrapolated(new.step_size, count, i)]
            self._distances[i, count] = self.measure.ask(i, terms, self._is_starting)
        return [self._distances[i, count] for i in fields]

    def distances(self, new: State, fields: Sequence[int], count: int) -> Array:
        """Those, where they are large."""
        return self.measure.local(self.ask_distances(new, fields, count))

    def ask_errors(self, gradients: Gradients, fields: Sequence[int]) -> list[Size]:
        """The local error of each field of their state, which is kept likewise."""
        new, order = gradients.state, min(self.order, len(self.states) - 1)
        for i in (i for i in fields if (i, 0) not in self._distances):
            rate = self.weights(new.step_size, order or 1).rate
            share = 1 / (rate * self.weights(new.step_size, order + 1).distances[-1])
            # Where a switch makes kinks in time, the step is no better than the extrapolation.
            share = 1.0 if self.model.transport.has_ramps else share
            earlier = self.extrapolated(new.step_size, order + 1, i)
            terms: list[Term] = [(share, new.fields[i]), *((-share, *term) for term in earlier)]
            lags = [(1 / rate, *term) for term in self._lag(gradients, i)]
            self._distances[i, 0] = self.measure.ask(i, terms + lags, self._is_starting)
        return [self._distances[i, 0] for i in fields]

    def _lag(self, gradients: Gradients, field: int) -> list[Term]:
        """What the step has added to its rate of change by taking terms from earlier states."""
        return []

    @property
    def _is_starting(self) -> bool:
        """Whether the initial state is among the earlier ones. It may disagree with its walls."""
        return not self.states[-1].step

    def attempt(self, step_size: float, time: float) -> Step:
        """Compute the state at `time`."""
        return self._advance(step_size, time, self.latest.step + 1, ())

    def attempt_in_halves(
        self, step_size: float, time: float, is_restart: bool, is_rough: bool = False
    ) -> Step:
        """The same from the latest state alone. If the data are rough within the step, both halves
        take their mean over all of it.
        """
        states, statuses, start, half = self.states, self.statuses, self.latest, step_size / 2
        window = ((1.0, float(start.time), time),) * is_rough
        try:
            self.states, self._is_halved = [start], True
            first = self._advance(half, start.time + half, start.step + 1, window)
            self.states, self.statuses, self._spare = [first.state, start], first.statuses, None
            step = self._advance(half, time, start.step + 1, window)
        finally:
            self.states, self.statuses, self._is_halved = states, statuses, False
            self._distances.clear()
        step.state.step_size, iterations = step_size, first.iterations + step.iterations
        return step._replace(iterations=iterations, middle=first.state, is_restart=is_restart)

    def _step_time(self, time: float, weights: Weights, window: Window) -> float:
        if not self.model.case.unsteady_keys:
            return time
        ends = [time, *(float(state.time) for state in self.states)]
        lengths = np.diff(weights.distances, prepend=0).tolist()
        window = window or tuple(
            (length * sum(weights.past[k:]), ends[k + 1], ends[k])
            for k, length in enumerate(lengths)
        )
        return StepTime.of(time, window, self.schedule.seen(time, NEAR * lengths[0]))

    def _advance(self, step_size: float, time: float, number: int, window: Window) -> Step:
        """In the memory of a state that is no longer needed."""
        new = self._spare = self._spare or self.model.new_state()
        weights = self.weights(step_size, self.order)
        new.time, new.step = self._step_time(time, weights, window), number
        new.step_size = step_size
        past = list(zip(weights.past, self.states, strict=False))
        if self._past_flow is not None:
            for out, row in zip(self._past_flow, self.model.flow.remembered, strict=True):
                combine(out, [(w, state.fields[row]) for w, state in past])
        new.storing = self.model.fluid.storing(new.pressure, weights.rate, self._past_flow)
        new.is_steady = False
        if bores := self.model.wells.bores:
            bores.step([(w, state.heads) for w, state in past])
        self.model.refresh()
        self.model.transport.ramp_widths.fill(0)
        balance, iterations = self._solve(new, weights, past)
        self._terms, shares = balance.terms, self._rates.shares(balance, new.scalars, past)
        carried = self._carried(new, weights)
        stabiliser, sizes = self._stabiliser, None
        # While the filter and the clip are off, the flow need not wait for the scalars' extremes.
        if stabiliser.is_idle(self.statuses, new.step):
            sizes = self._finish(new, weights, balance)
            lows, highs = sizes.lows, sizes.highs
        else:
            lows, highs = (ends.tolist() for ends in self.model.grid.extremes(new.scalars))
        statuses, has_acted = stabiliser.apply(new, balance, self.statuses, lows, highs, self)
        if has_acted or not sizes:
            sizes = self._finish(new, weights, balance)
        for i in self.driving:
            if statuses[i].filters:
                overturning = self.limits.buoyancy_rates(self._new_gradients, balance.terms)[0]
                statuses[i] = statuses[i]._replace(overturning=overturning)
        fluxes, rates = self._rates.supplied(shares)
        share, rates = 1 / weights.rate, summed(carried, rates)
        if len(new.carried):  # the flow itself is implicit in every scheme
            rates[self._rates.of_fluid] = new.carried[self._rates.of_fluid]
        new.totals = summed([(share * w, state.totals) for w, state in past], share * rates)
        if bores:
            new.heads = self.model.fluid.motion(new).readings[bores.places[:, -1]].tolist()
        return Step(new, balance, self._new_gradients, fluxes, sizes, statuses, iterations)

    def _keep_flow(self, new: State) -> None:
        """In place of a solve, if the flow is frozen."""
        first = len(new.scalars)
        np.copyto(new.fields[first:], self.latest.fields[first:])

    def _finish(self, new: State, weights: Weights, balance: Balance) -> Sizes:
        """Complete the new state, and measure it with one message."""
        self._complete(new, weights)
        if not self.model.is_frozen:
            self.model.extend_pressure(new)
        self._distances.clear()
        self.measure.follow_storage([new, *self.states[: self.order + 1]])
        self.limits.forget(new)
        self._new_gradients = Gradients(self.model.grid, new, self._new_gradients)
        if not self._is_halved:
            self.ask_more(self._new_gradients, balance.terms)
        return Sizes.of(self.model.grid, new)

    def start(self) -> Step:
        """The initial state, as if a step had led to it."""
        state, balance = self.latest, self.model.steady_balance(self.latest)
        fluxes = self._rates.supplied(self._rates.shares(balance, state.scalars))[0]
        sizes = Sizes.of(self.model.grid, state)
        return Step(state, balance, self._gradients, fluxes, sizes, self.statuses, 0)

    def accept(self, step: Step) -> None:
        self.model.scales.include(step.sizes.lows, step.sizes.highs)
        self._gradients, self.statuses = step.gradients, step.statuses
        self.states.insert(0, step.state)
        kept = 1 if step.is_restart else self._depth
        self._spare = self.states[-1] if len(self.states) > kept else step.middle
        del self.states[kept:]

    def open_budgets(self) -> None:
        """Count from the latest state on. Earlier ones come only from checkpoints of formats 1 and
        2, and what has changed since them is put down to the walls, or else to the sources.
        """
        grid, now = self.model.grid, self.latest
        for state in self.states:
            state.carried = self._rates.carried(state)
            state.totals = np.zeros(self._rates.size)
            for equation in self.model.transport.equations if state is not now else ():
                change = equation.storage.increase(now.time, now.scalars, state.scalars, state.time)
                cause = WALLS if equation.source.formula.is_zero else SOURCES
                for entry in (cause,) if equation.storage.has_amount else (cause, TAKEN_UP):
                    state.totals[PER_BUDGET * equation.index + entry] = -grid.integral(change)

    def courant(self, new: State, terms: list[Terms]) -> list[float]:
        rates = self.limits.crossing_rates(self.advecting(new), terms)
        return [new.step_size * rate for rate in rates]

    def crossings(self, new: State, capacity: Value) -> list[Term]:
        share = new.step_size / capacity
        return [(share, *term) for term in self.limits.crossing_terms(self.advecting(new))]

    def extra_states(self) -> list[State]:
        """What a checkpoint keeps besides the earlier states."""
        return []

    def memory(self) -> dict[str, Any]:
        """Its entries in a checkpoint's record."""
        return {}

    def advecting(self, new: State) -> State:
        return new

    def is_too_long(self, courant: float) -> bool:
        """Whether a step with this Courant number may be unstable."""
        return False

    def has_stiff_supplies(self, new: State, rate: float) -> bool:
        """Whether they are too fast to be lagged in this step, to judge by the latest state."""
        transport = self.model.transport
        if transport.has_ramps or not transport.reacting:
            return transport.has_ramps
        slopes = self.model.slopes(self.latest, new.time)
        found = is_stiff(self.model.grid, self._storage(), slopes, rate)
        self._lagged_slopes = {} if found else slopes.sources
        return found

    def _storage(self) -> list[Terms]:
        """The terms at the latest state, which say how fast a scalar can take a change up."""
        time, scalars = self.latest.time, self.latest.scalars
        return [
            Terms(e.capacity(time, scalars), {i: e.diffusion[i](time, scalars)}, 0.0, {}, {})
            for i, e in enumerate(self.model.transport.equations)
        ]

    @abstractmethod
    def _solve(self, new: State, weights: Weights, past: Past) -> tuple[Balance, int]:
        """Find the new scalars. Returns the equations that they solve, and the iterations."""

    @abstractmethod
    def _carried(self, new: State, weights: Weights) -> list[tuple[float, Array]]:
        """The rates at which the fluid has brought the scalars in, each with its weight."""

    @abstractmethod
    def _complete(self, new: State, weights: Weights) -> None:
        """Find what is left of the new state, once its scalars are final."""
