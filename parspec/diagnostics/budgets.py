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
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from parspec.arrays import Array, Value
from parspec.diagnostics.wall_fluxes import WallFluxes
from parspec.grid.pointwise import Term, is_zero, statistics
from parspec.model.model import Model
from parspec.parallel.collective import total
from parspec.physics.scales import ROUNDING
from parspec.physics.state import Past, State
from parspec.physics.transport import Balance

#: Each scalar, and then the fluid, has these entries in a list of rates or totals: what came
#: through the walls and from sources; both without their signs; and what was taken up by the
#: storage of fluid, or by a capacity that has no amount.
WALLS, SOURCES, MOVED, TAKEN_UP = range(4)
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
        self._areas = [sum(map(model.grid.area, own)) for own in walls] * len(self._equations)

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
            if storage.follows:
                capacity = storage.capacity(time, scalars if lagged is None else lagged, motion)
                parts = [(w, capacity, scalars[i] - state.scalars[i]) for w, state in past]
            else:
                parts = [(storage.rate(time, scalars, past),)]
            shares.append(statistics(parts, grid.weights).sum)
        return grid.reductions.total(shares)

    def supplied(self, sums: list[float]) -> tuple[list[float], list[float]]:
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
        return list(map(operator.truediv, sums, self._areas)), rates + [0.0] * PER_BUDGET

    def carried(self, state: State) -> list[float]:
        """The rates at which fluid brings each in, and comes in itself. A closed box has none."""
        grid, fluid = self._grid, self._model.fluid
        if fluid.is_closed:
            return []
        motion, pairs = fluid.motion(state), zip(self._equations, state.scalars, strict=True)
        outflows, source = motion.outflows, motion.supplied.source
        fields: list[Value] = [f if e.scalar.advected else 0.0 for e, f in pairs]

        def integral(terms: list[Term]) -> float:
            return statistics(terms, grid.weights).sum if terms else 0.0

        shares = [
            [
                integral([(source, f)] * (not is_zero(source))),
                integral([(*term, f) for term in state.storing if not isinstance(f, float)]),
                *(
                    -grid.face_sum(face, speed * grid.on(face, f))
                    for face, speed in outflows.items()
                ),
            ]
            for f in (*fields, 1.0)
        ]
        rates: list[float] = []
        for added, kept, *walls in total(grid.comm, shares).tolist():
            rates += sum(walls), added, abs(added) + sum(map(abs, walls)), kept
        return rates


def summed(parts: Iterable[tuple[float, list[float]]], start: list[float]) -> list[float]:
    """`start` plus some lists times their weights. An empty list is all zeros."""
    for weight, values in parts:
        if values:
            start = [a + weight * b for a, b in zip(start, values, strict=True)]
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
    amount = model.fluid.storage * state.pressure
    size = ROUNDING / model.case.solver.tolerance * model.grid.integral(abs(amount))
    return Holding(model.grid.integral(amount), size)


def circulating(model: Model, state: State) -> float:
    """The rate at which fluid moves within the box, with a floor for the errors of its solve."""
    grid, tolerance = model.grid, model.case.solver.tolerance
    slow = math.sqrt(tolerance) * model.driven_speed(state, tolerance)
    if model.fluid.follows_pressure:
        slow += ROUNDING / tolerance * model.flow.leakage.size(state) * grid.longest_side
    return (math.hypot(*grid.norms(state.velocity)) + slow) * grid.volume / grid.longest_side


def budget(stored: float, entries: Sequence[float], within: float) -> dict[str, float]:
    """`within` is the amount that has moved inside the box, or could have."""
    walls, sources = entries[WALLS], entries[SOURCES]
    mismatch, moved = abs(stored - walls - sources), max(abs(stored), entries[MOVED], within)
    error = mismatch / moved if moved else mismatch
    return {"stored": stored, "walls": walls, "sources": sources, "error": error}
