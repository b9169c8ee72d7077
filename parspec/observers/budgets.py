"""Puts the budgets into the summary and at the end of the log, and warns of one that is open."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parspec.diagnostics.budgets import (
    MOST_ERROR,
    PER_BUDGET,
    TAKEN_UP,
    BudgetRates,
    budget,
    circulating,
    fluid_holding,
    holding,
    summed,
)
from parspec.observers.observer import Context, Frame, Observer
from parspec.physics.state import State
from parspec.physics.stiffness import reaction_rate


class Budgets(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        names = context.model.transport.names
        #: A scalar may be called fluid, but not flow.
        self._names = [*names, "flow" if "fluid" in names else "fluid"]
        #: When the budgets began; and for each scalar a datum, and what the box held then.
        self._start: dict[str, Any] = context.memory.get("budgets", {})
        self._state = context.resumed
        if context.resumed and context.in_time and not self._start:  # formats 1 and 2 have none
            self._begin(context.resumed)

    def _begin(self, state: State) -> None:
        model = self.context.model
        data = [model.grid.mean(field) for field in state.scalars]
        held = [holding(model, state, state.time, i, datum) for i, datum in enumerate(data)]
        fluid = fluid_holding(model, state)
        self._start = {"time": state.time, "data": data, "held": held, "fluid": fluid}

    def observe(self, frame: Frame) -> None:
        if not self.context.in_time:
            if phases := [(1.0, frame)] if frame.phases is None else frame.phases:
                self._publish(self._in_the_mean(phases))
                self._warn()
        else:
            self._state = frame.state
            if not self._start:
                self._begin(frame.state)

    def _in_the_mean(self, phases: Sequence[tuple[float, Frame]]) -> list[dict[str, float]]:
        found = [(weight, self._rates(frame)) for weight, frame in phases]
        entries, within = (
            np.dot([w for w, _ in found], [own[k] for _, own in found]).tolist() for k in range(2)
        )
        return [budget(0.0, entries[PER_BUDGET * i :], moved) for i, moved in enumerate(within)]

    def _rates(self, frame: Frame) -> tuple[list[float], list[float]]:
        """Those at which the amounts come in, and at which they move within the box."""
        model, state, rates = frame.model, frame.state, BudgetRates(frame.model)
        grid, carried = model.grid, rates.carried(state)
        supplied = rates.supplied(rates.shares(frame.balance, state.scalars))[1]
        entries = summed([(1.0, carried)], supplied)
        flow, within = circulating(model, state), []
        reacting = reaction_rate(grid, frame.balance.terms, model.slopes(state, 0.0))
        for i, terms in enumerate(frame.balance.terms):
            spreading = grid.mean(terms.diffusion[i]) / grid.shortest_side**2 + flow / grid.volume
            # A source that only passes the scalar on is a small difference of large terms.
            rate = (
                spreading / grid.mean(terms.capacity) + reacting * model.case.solver.tolerance**0.5
            )
            within.append(rate * holding(model, state, 0.0, i, grid.mean(state.scalars[i])).uneven)
        return entries, [*within, flow]

    def _of_run(self, state: State) -> list[dict[str, float]]:
        model, budgets = self.context.model, []
        for i, (datum, (amount, uneven)) in enumerate(
            zip(self._start["data"], self._start["held"], strict=True)
        ):
            now, totals = (
                holding(model, state, state.time, i, datum),
                state.totals[PER_BUDGET * i :],
            )
            has_amount = model.transport.equations[i].storage.has_amount
            stored = totals[TAKEN_UP] + (now.amount - amount) * has_amount
            budgets.append(budget(stored, totals, max(uneven, now.uneven)))
        moved = circulating(model, state) * (state.time - self._start["time"])
        now, (amount, uneven) = fluid_holding(model, state), self._start["fluid"]
        within = moved + max(uneven, now.uneven)
        return [*budgets, budget(now.amount - amount, state.totals[-PER_BUDGET:], within)]

    def _publish(self, budgets: list[dict[str, float]]) -> None:
        self.context.summary.entries["budgets"] = dict(zip(self._names, budgets, strict=True))

    def _warn(self) -> None:
        """A run is judged at its end, since in its first steps next to nothing has moved."""
        for name, own in self.context.summary.entries.get("budgets", {}).items():
            if MOST_ERROR < own["error"] < math.inf:
                given = any(s.name == name and s.bounds for s in self.context.model.case.scalars)
                cause = (
                    "Its bounds may leave no room for its amount. Otherwise try" if given else "Try"
                )
                self.context.log.warn(
                    f"the budget of {name} does not close: {own['error']:.1e} of the amount that "
                    f"moved is unaccounted for. {cause} a smaller solver.tolerance, or a higher "
                    "domain.degree",
                    topic=(Budgets, name),
                )

    def memory(self) -> dict[str, Any]:
        return {"budgets": self._start}

    def flush(self, to_disk: bool) -> None:
        if to_disk and self.context.in_time and self._state:
            self._publish(self._of_run(self._state))

    def finish(self) -> None:
        self._warn()
        budgets, say = self.context.summary.entries.get("budgets", {}), self.context.log.say
        since = f"since t = {self._start['time']:g}" if self.context.in_time else "for unit time"
        heading = f"budgets {since}"
        width = max(map(len, (heading, *budgets)))
        for name, own in budgets.items():
            if name == self._names[0]:
                say(f"{heading:{width}}" + "".join(f"{column:>15}" for column in own))
            *amounts, error = own.values()
            say(
                f"{name:{width}}"
                + "".join(f"{amount:15.7g}" for amount in amounts)
                + f"{error:15.1e}"
            )
