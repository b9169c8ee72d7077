"""What the time schemes share: earlier states, and the weights that combine them.

Let s_k be the time from earlier state k (0 is the latest) to the new state. The polynomial through
the earlier states gives the extrapolation, and that through the new one too gives the derivative:

    f ≈ Σ_k e_k f_k,                     e_k = Π_{j≠k} s_j / (s_j − s_k)
    ∂t f ≈ rate · f − Σ_k (e_k / s_k) f_k,   rate = Σ_k 1 / s_k

One earlier state gives backward Euler, and two and three give BDF2 and BDF3 with variable steps.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.diagnostics.budgets import PER_BUDGET, SOURCES, TAKEN_UP, WALLS, BudgetRates, summed
from parspec.diagnostics.sizes import Sizes
from parspec.grid.pointwise import Term, aligned, combine, statistics
from parspec.model.model import Model
from parspec.physics.equation import Terms
from parspec.physics.gradients import Gradients
from parspec.physics.state import Past, State
from parspec.physics.stiffness import is_stiff
from parspec.physics.transport import Balance
from parspec.stepping.limits import ExplicitLimits
from parspec.stepping.stabilisation import Stabiliser, Status

#: A time within this fraction of a step of its target has reached it.
NEAR = 1e-6


class Weights(NamedTuple):
    distances: list[float]
    extrapolation: list[float]
    rate: float
    past: list[float]


@lru_cache(maxsize=4)
def _weights(step_sizes: tuple[float, ...]) -> Weights:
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
        if not self.latest.totals:
            self.open_budgets()
        #: The scalars that the flow depends on.
        self._driving = sorted({j for c in model.flow_coefficients for j in c.depends})
        if model.is_frozen and model.transport.follows_flow:
            changing = {"t", *model.transport.names, *model.wells.following}
            model.transport.freeze(self.latest.scalars, model.fluid.motion(self.latest), changing)
        self._spare: State | None = None
        self._gradients = self._new_gradients = Gradients(model.grid, self.latest)
        self._distances: dict[tuple[int, ...], list[float]] = {}
        #: A controller asks here for what it will need of a new state, so that one message serves.
        self.ask_more: Callable[[Gradients, list[Terms]], None] = lambda gradients, terms: None
        self._load = aligned(states[0].scalars.shape)
        rows = model.flow.remembered
        self._past_flow = aligned((len(rows), *model.grid.shape)) if rows else None
        #: By field, the weights of its errors. Without storage, the pressure makes none of its own.
        self._weights = dict.fromkeys(range(len(self.latest.fields)), model.grid.weights)
        if not isinstance(storage := model.fluid.storage, float):
            share = storage / (model.grid.mean(storage) or 1)
            self._weights[len(self.latest.scalars)] = model.grid.weights * share

    @property
    def latest(self) -> State:
        return self.states[0]

    def weights(self, step_size: float, count: int) -> Weights:
        """From the latest `count` states, or as many as there are."""
        return _weights((step_size, *[state.step_size for state in self.states[:count][:-1]]))

    def extrapolated(self, step_size: float, count: int, which: int | slice) -> list[Term]:
        """Some of the fields, from the latest `count` states."""
        weights = self.weights(step_size, count).extrapolation
        return [(w, state.fields[which]) for w, state in zip(weights, self.states, strict=False)]

    def extrapolate(self, new: State, count: int, which: int | slice = slice(None)) -> None:
        combine(new.fields[which], self.extrapolated(new.step_size, count, which))

    def ask_distances(self, new: State, fields: Sequence[int], count: int) -> list[float]:
        """Their squares, which wait to be summed. They are kept until the new state changes."""
        if (key := (*fields, count)) not in self._distances:
            model, grid, squares = self.model, self.model.grid, []
            held = [*(e.dirichlet for e in model.transport.equations), model.fluid.pressure]
            for i in fields:
                terms = [(-1.0, new.fields[i]), *self.extrapolated(new.step_size, count, i)]
                if i < len(held) and (self._is_starting or not held[i].is_steady):
                    terms = [(combine(np.empty(grid.shape), terms),)]
                    held[i].fixed.put(terms[0][0], 0.0)
                squares.append(statistics(terms, self._weights[i]).squares / grid.volume)
            self._distances[key] = grid.reductions.total(squares)
        return self._distances[key]

    def distances(self, new: State, fields: Sequence[int], count: int, anew: bool = False) -> Array:
        """The root mean square of each one's distance from its extrapolation, at the free nodes."""
        if anew:
            self._distances.clear()
        squares = self.ask_distances(new, fields, count)
        self.model.grid.reductions.settle()
        return np.sqrt(squares)

    @property
    def _is_starting(self) -> bool:
        """Whether the initial state is among the earlier ones. It may disagree with its walls."""
        return not self.states[-1].step

    def attempt(self, step_size: float, time: float) -> Step:
        """Compute the state at `time`, in the memory of one that is no longer needed."""
        new = self._spare = self._spare or self.model.new_state()
        new.time, new.step, new.step_size = time, self.latest.step + 1, step_size
        weights = self.weights(step_size, self.order)
        past = list(zip(weights.past, self.states, strict=False))
        if self._past_flow is not None:
            for out, row in zip(self._past_flow, self.model.flow.remembered, strict=True):
                combine(out, [(w, state.fields[row]) for w, state in past])
        new.storing = self.model.fluid.storing(new.pressure, weights.rate, self._past_flow)
        new.is_steady = False
        self.model.refresh()
        self.model.transport.ramp_widths.fill(0)
        balance, iterations = self._solve(new, weights, past)
        shares = self._rates.shares(balance, new.scalars, past)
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
        for i in self._driving:
            if statuses[i].filters:
                overturning = self.limits.buoyancy_rates(self._new_gradients, balance.terms)[0]
                statuses[i] = statuses[i]._replace(overturning=overturning)
        fluxes, rates = self._rates.supplied(shares)
        share, rates = 1 / weights.rate, summed(carried, rates)
        if new.carried:  # the flow itself is implicit in every scheme
            rates[-PER_BUDGET:] = new.carried[-PER_BUDGET:]
        new.totals = summed(
            [(share * w, state.totals) for w, state in past], [share * r for r in rates]
        )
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
        self.limits.forget(new)
        self._new_gradients = Gradients(self.model.grid, new, self._new_gradients)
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
        self._spare = self.states.pop() if len(self.states) > self._depth else None

    def open_budgets(self) -> None:
        """Count from the latest state on. Earlier ones come only from checkpoints of formats 1 and
        2, and what has changed since them is put down to the walls, or else to the sources.
        """
        grid, now = self.model.grid, self.latest
        for state in self.states:
            state.carried = self._rates.carried(state)
            state.totals = [0.0] * PER_BUDGET * (len(now.scalars) + 1)
            for equation in self.model.transport.equations if state is not now else ():
                change = equation.storage.increase(now.time, now.scalars, state.scalars, state.time)
                cause = WALLS if equation.source.formula.is_zero else SOURCES
                for entry in (cause,) if equation.storage.has_amount else (cause, TAKEN_UP):
                    state.totals[PER_BUDGET * equation.index + entry] = -grid.integral(change)

    def courant(self, new: State, terms: list[Terms]) -> list[float]:
        rates = self.limits.crossing_rates(self.advecting(new), terms)
        return [new.step_size * rate for rate in rates]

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
        return is_stiff(self.model.grid, self._storage(), slopes, rate)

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
    def _carried(self, new: State, weights: Weights) -> list[tuple[float, list[float]]]:
        """The rates at which the fluid has brought the scalars in, each with its weight."""

    @abstractmethod
    def _complete(self, new: State, weights: Weights) -> None:
        """Find what is left of the new state, once its scalars are final."""
