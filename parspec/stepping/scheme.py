"""What the time schemes share: earlier states, and the weights that combine them.

Let s_k be the time from earlier state k (0 is the latest) to the new state. The polynomial through
the earlier states gives the extrapolation, and that through the new one too gives the derivative:

    f ≈ Σ_k e_k f_k,                     e_k = Π_{j≠k} s_j / (s_j − s_k)
    ∂t f ≈ rate · f − Σ_k (e_k / s_k) f_k,   rate = Σ_k 1 / s_k

One earlier state gives backward Euler, and two and three give BDF2 and BDF3 with variable steps.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.grid.pointwise import Term, aligned, combine, statistics
from parspec.parallel.collective import total
from parspec.physics.equation import Sums, Terms
from parspec.physics.gradients import Gradients
from parspec.physics.model import Model
from parspec.physics.scales import ROUNDING
from parspec.physics.state import State
from parspec.physics.stiffness import Slopes, reaction_rate, stiff_part
from parspec.physics.transport import Balance
from parspec.physics.velocity import max_speed

#: Above this cell Péclet number, a wave of the grid's own length is carried faster than it decays.
_CELL_PECLET = 2.0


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
    iterations: int = 0


class Scheme(ABC):
    def __init__(self, model: Model, states: list[State], order: int, depth: int) -> None:
        """`states` has the latest first; `depth` is how many of them are kept."""
        self.model, self.order, self.states, self._depth = model, order, states[:depth], depth
        self.skew = False
        #: Whether the scales follow the fields. Given steps with direct solves have no need of it.
        self.watches_scales = True
        supplies = [c for e in model.transport.equations for c in (e.source, *e.flux.values())]
        self.has_slopes = any(supply.depends for supply in supplies)
        self.has_linear_sources = all(supply.is_linear for supply in supplies)
        self._spare: State | None = None
        self._gradients = Gradients(model.grid, self.latest)
        self._load = aligned(states[0].scalars.shape)
        self._past_velocity = np.empty_like(states[0].velocity) if model.darcy.inertia else None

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

    def distances(self, new: State, fields: Sequence[int], count: int) -> Array:
        """The root mean square of each one's distance from its extrapolation, at the free nodes."""
        grid, equations, squares = self.model.grid, self.model.transport.equations, []
        for i in fields:
            terms = [(-1.0, new.fields[i]), *self.extrapolated(new.step_size, count, i)]
            if i < len(equations) and (self._is_starting or not equations[i].dirichlet.is_steady):
                terms = [(combine(np.empty(grid.shape), terms),)]
                equations[i].fixed.put(terms[0][0], 0.0)
            squares.append(statistics(terms, grid.weights).squares)
        return np.sqrt(total(grid.comm, squares) / grid.volume)

    @property
    def _is_starting(self) -> bool:
        """Whether the initial state is among the earlier ones. It may disagree with its walls."""
        return not self.states[-1].step

    def attempt(self, step_size: float, time: float) -> Step:
        """Compute the state at `time`, in the memory of one that is no longer needed."""
        new = self._spare = self._spare or self.model.new_state()
        new.time, new.step, new.step_size = time, self.latest.step + 1, step_size
        weights = self.weights(step_size, self.order)
        earlier = list(zip(weights.past, self.states, strict=False))
        if self._past_velocity is not None:
            combine(self._past_velocity, [(weight, state.velocity) for weight, state in earlier])
        self.model.refresh()
        past = [(weight, state.scalars) for weight, state in earlier]
        balance, iterations = self._solve(new, weights, past)
        return Step(new, balance, Gradients(self.model.grid, new, self._gradients), iterations)

    def accept(self, step: Step) -> None:
        if self.watches_scales:
            self.model.scales.include(*self.model.grid.extremes(step.state.scalars))
        self._gradients = step.gradients
        self.states.insert(0, step.state)
        self._spare = self.states.pop() if len(self.states) > self._depth else None

    def stiff_part(self, new: State, rate: float) -> Slopes | None:
        """The slopes of what is too fast to be lagged in this step, at the latest state."""
        if not self.has_slopes:
            return None
        slopes = self.model.slopes(self.latest, new.time)
        return stiff_part(self.model.grid, self._storage(), slopes, rate)

    def _storage(self) -> list[Terms]:
        """The terms at the latest state, which say how fast a scalar can take a change up."""
        time, scalars = self.latest.time, self.latest.scalars
        return [
            Terms(e.capacity(time, scalars), {i: e.diffusion[i](time, scalars)}, 0.0, {}, {})
            for i, e in enumerate(self.model.transport.equations)
        ]

    def stiff_rounding(self, new: State, rate: float) -> float:
        """How much a stiff source, a small difference of large terms, magnifies rounding."""
        model = self.model
        fastest = reaction_rate(model.grid, self._storage(), model.slopes(new))
        return max(1.0, fastest / rate * float(np.finfo(float).eps) / ROUNDING)

    def choose_advection(self, step: Step, is_coarse: bool) -> None:
        """For `advection = "auto"`, in all schemes but `euler`. The skew form costs more, and
        matters only where the grid is too coarse and diffusion cannot damp what it aliases.
        """
        model, grid = self.model, self.model.grid
        if model.case.solver.advection == "auto" and self.order > 1:
            advected = [e.index for e in model.transport.equations if e.scalar.advected]
            self.skew = is_coarse and bool(advected)
            if self.skew:
                lows, _ = grid.extremes(step.balance.terms[i].diffusion[i] for i in advected)
                gap = max(axis.gaps[np.isfinite(axis.gaps)].max() for axis in grid.axes)
                self.skew = bool(
                    max_speed(grid, step.state.velocity) * gap > _CELL_PECLET * lows.min()
                )

    @abstractmethod
    def _solve(self, new: State, weights: Weights, past: Sums) -> tuple[Balance, int]:
        """Fill the new state in. Returns the equations that it solves, and the iterations."""


#: A time within this fraction of a step of its target has reached it.
NEAR = 1e-6
