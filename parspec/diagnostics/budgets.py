"""The budget of each scalar and of the fluid: what is stored, and what walls and sources brought.

    d/dt ∫ stored + ∫ f storage ∂t p
        = ∮ (diffusive inflow − u·n f) + ∫ (source + max(q, 0) (injected − f) + q f)

Each part is worked out from the fields and the case's formulas, apart from the step's own terms,
so that a fault in those shows. Only the flux through a Dirichlet face is the step's residual. The
rates are integrated by the scheme's own formula, and so the budget of a right step closes to the
solver's tolerance, however long the step is.
"""

import math
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.diagnostics.ledger import Ledger
from parspec.diagnostics.wall_fluxes import WallFluxes
from parspec.grid.pointwise import Term, is_zero, statistics
from parspec.model.model import Model
from parspec.parallel.collective import total
from parspec.physics.scales import ROUNDING
from parspec.physics.state import NONE, Past, State
from parspec.physics.transport import Balance

#: Each scalar, and then the fluid, has these entries in a list of rates or totals: what came
#: through the walls and from sources; both without their signs; and what was taken up by the
#: storage of fluid, or by a capacity that has no amount.
WALLS, SOURCES, MOVED, TAKEN_UP = range(4)
#: Those of `ledger.py` follow.
PER_BUDGET = 4
#: A larger error is a warning.
MOST_ERROR = 1e-3


class BudgetRates:
    """Works the parts of the budgets out for one state."""

    def __init__(self, model: Model) -> None:
        self._model, self._grid = model, model.grid
        self._fluxes, self._equations = (
            WallFluxes(model.grid, model.transport),
            model.transport.equations,
        )
        self._supplied = [
            e for e in self._equations if None in e.entering or not e.source.formula.is_zero
        ]
        self._without_amount = [e for e in self._equations if not e.storage.has_amount]
        walls = model.grid.domain.walls.values()
        self._faces = len(walls)
        self._ledger, self._first = Ledger(model), PER_BUDGET * (len(self._equations) + 1)
        self.size = self._first + math.prod(self._ledger.shape)
        #: The entries of the fluid.
        self.of_fluid = np.r_[
            self._first - PER_BUDGET : self._first,
            self.size - 3 * self._ledger.shape[1] : self.size,
        ]
        self._areas = [sum(map(model.grid.area, own)) for own in walls] * len(self._equations)

    def padded(self, entries: Array) -> Array:
        return np.pad(entries, (0, self.size - len(entries))) if len(entries) else entries

    def shares(self, balance: Balance, scalars: Array, past: Past = ()) -> list[float]:
        """This rank's part of what `supplied` needs, which waits to be summed."""
        grid, (time, motion, lagged, replaced) = self._grid, balance.levels
        shares = self._fluxes.shares(balance, scalars)
        for equation in self._supplied:
            seen = scalars if lagged is None else lagged
            parts: list[Term] = [(equation.source(time, seen, motion),)]
            if None in equation.entering:
                rate, supply = (c(time, seen, motion) for c in equation.entering[None])
                parts += [
                    (supply,),
                    (-1.0, rate, (scalars if replaced is None else replaced)[equation.index]),
                ]
            shares.append(statistics(parts, grid.weights).sum)
        for equation in self._without_amount if past else ():
            storage, i = equation.storage, equation.index
            if storage.is_water and replaced is None:
                pairs = zip(past, storage.waters(past), strict=True)
                parts = [(w, c, scalars[i] - state.scalars[i]) for (w, state), c in pairs]
            elif storage.follows:
                capacity = storage.capacity(time, scalars if lagged is None else lagged, motion)
                parts = [(w, capacity, scalars[i] - state.scalars[i]) for w, state in past]
            else:
                parts = [(storage.rate(time, scalars, past),)]
            shares.append(statistics(parts, grid.weights).sum)
        shares += [0.0] * len(self._without_amount) * (not past)
        return grid.reductions.total(shares + self._ledger.supplied(balance.levels, scalars))

    def supplied(self, sums: list[float]) -> tuple[list[float], Array]:
        """The mean flux through each face, and the rates but for what the fluid carries."""
        self._grid.reductions.settle()
        faces, rates = self._faces, list[float]()
        for i in range(len(self._equations)):
            own = sums[i * faces : (i + 1) * faces]
            rates += sum(own), 0.0, sum(map(abs, own)), 0.0
        rest = iter(sums[len(self._areas) :])
        for equation, added in zip(self._supplied, rest, strict=False):
            rates[PER_BUDGET * equation.index + SOURCES] = added
            rates[PER_BUDGET * equation.index + MOVED] += abs(added)
        for equation, taken in zip(self._without_amount, rest, strict=False):
            rates[PER_BUDGET * equation.index + TAKEN_UP] = taken
        by_term = self._ledger.entries(
            sums[: len(self._areas)], rates[SOURCES::PER_BUDGET], list(rest)
        )
        rates += [0.0] * PER_BUDGET
        return list(map(operator.truediv, sums, self._areas)), np.concatenate([rates, by_term])

    def carried(self, state: State) -> Array:
        """The rates at which fluid brings each in, and comes in itself. A closed box has none."""
        grid, fluid = self._grid, self._model.fluid
        if fluid.is_closed:
            return NONE
        motion, pairs = fluid.motion(state), zip(self._equations, state.scalars, strict=True)
        fields: list[Value] = [f if e.scalar.advected else 0.0 for e, f in pairs]
        by_term, source = self._ledger.carried(motion), motion.supplied.source

        def integral(terms: list[Term]) -> float:
            return statistics(terms, grid.weights).sum if terms else 0.0

        shares = [
            [
                integral([(source, f)] * (not is_zero(source))),
                integral([(*term, f) for term in state.storing if not isinstance(f, float)]),
            ]
            for f in (*fields, 1.0)
        ]
        sums = total(grid.comm, np.append(shares, by_term))
        added, kept = sums[: 2 * len(shares)].reshape(-1, 2).T
        by_term = sums[2 * len(shares) :].reshape(by_term.shape)
        casings = fluid.filling(motion) * [*(e.scalar.advected for e in self._equations), True]
        walls = by_term[:, : self._faces].sum(axis=2)
        moved = abs(added) + abs(walls).sum(axis=1)
        return np.append(
            np.transpose([walls.sum(axis=1), added + casings, moved, kept + casings]), by_term
        )


def by_term(entries: Array, count: int) -> Array:
    """Those of `ledger.py`, for so many scalars."""
    return entries[PER_BUDGET * (count + 1) :].reshape(count + 1, -1, 3)


def summed(parts: Iterable[tuple[float, Array]], start: Array) -> Array:
    """`start` plus some entries times their weights. An empty array is all zeros."""
    for weight, values in parts:
        if len(values):
            start = start + weight * values
    return start


class Holding(NamedTuple):
    """What the box holds of one scalar."""

    amount: float
    #: What would have to move to even it out, with a floor for the rounding errors of the amount.
    uneven: float


def holding(model: Model, state: State, time: float, i: int, datum: float) -> Holding:
    """A capacity counts the amount from the value `datum`."""
    grid, storage, field = model.grid, model.transport.equations[i].storage, state.scalars[i]
    amount, level = storage.amount(time, state.scalars, datum), state.scalars.copy()
    level[i] = grid.mean(field)
    uneven = grid.integral(abs(storage.increase(time, state.scalars, level, time)))
    size = grid.integral(abs(storage.capacity(time, state.scalars) * field) + abs(amount))
    return Holding(grid.integral(amount), uneven + ROUNDING / model.case.solver.tolerance * size)


def fluid_holding(model: Model, state: State) -> Holding:
    """The fluid in storage, counted from p = 0."""
    if not model.fluid.stores:
        return Holding(0.0, 0.0)
    amount, bores = model.fluid.held(state.pressure), model.wells.bores
    size = ROUNDING / model.case.solver.tolerance * model.grid.integral(abs(amount))
    casings = float(bores.volumes @ state.heads) if bores else 0.0
    return Holding(model.grid.integral(amount) + casings, size)


def circulating(model: Model, state: State) -> float:
    """The rate at which fluid moves within the box, with a floor for the errors of its solve."""
    grid, tolerance = model.grid, model.case.solver.tolerance
    slow = math.sqrt(tolerance) * model.driven_speed(state, tolerance)
    if model.fluid.follows_pressure:
        slow += ROUNDING / tolerance * model.flow.leakage.size(state) * grid.longest_side
    return (math.hypot(*grid.norms(state.velocity)) + slow) * grid.volume / grid.longest_side


def budget(stored: float, entries: Array, within: float) -> dict[str, Any]:
    """`within` is the amount that has moved inside the box, or could have."""
    walls, sources, passed = entries[[WALLS, SOURCES, MOVED]].tolist()
    mismatch, moved = abs(stored - walls - sources), max(abs(stored), passed, within)
    error = mismatch / moved if moved else mismatch
    return {"stored": stored, "walls": walls, "sources": sources, "error": error}
