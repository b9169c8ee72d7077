"""Puts the budgets into the summary and at the end of the log, and warns of one that is open."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.diagnostics.budgets import (
    MOST_ERROR,
    PER_BUDGET,
    TAKEN_UP,
    BudgetRates,
    budget,
    by_term,
    circulating,
    fluid_holding,
    holding,
    summed,
)
from parspec.diagnostics.ledger import SOURCE, in_and_out, term_names
from parspec.formulas.expression import ZERO
from parspec.observers.observer import Context, Frame, Observer
from parspec.physics.state import NONE, State
from parspec.physics.stiffness import reaction_rate

_COLUMNS = ("stored", "walls", "sources", "error")
#: The log lists so many terms of a budget. The summary has all.
_MOST_TERMS = 12


class Budgets(Observer):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        names = context.model.transport.names
        #: A scalar may be called fluid, but not flow.
        self._names = [*names, "flow" if "fluid" in names else "fluid"]
        #: When the budgets began; and for each scalar a datum, and what the box held then.
        self._start: dict[str, Any] = context.memory.get("budgets", {})
        self._state = context.resumed
        #: In a run: what each term has brought in and taken out, and the totals that those are of.
        self._terms: Any = np.array(context.memory.get("budget_terms", 0.0))
        self._totals = context.resumed.totals if context.resumed else NONE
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
                self._publish(*self._in_the_mean(phases))
                self._warn()
        else:
            self._state, totals, count = frame.state, frame.state.totals, len(frame.state.scalars)
            change = totals - self._totals if len(self._totals) else 0 * totals
            self._terms, self._totals = self._terms + in_and_out(by_term(change, count)), totals
            if not self._start:
                self._begin(frame.state)

    def _in_the_mean(
        self, phases: Sequence[tuple[float, Frame]]
    ) -> tuple[list[dict[str, Any]], Array]:
        found = [(weight, self._rates(frame)) for weight, frame in phases]
        entries, within = (
            np.dot([w for w, _ in found], [own[k] for _, own in found]) for k in range(2)
        )
        terms = sum(w * in_and_out(by_term(own[0], len(within) - 1)) for w, own in found)
        moved = enumerate(within.tolist())
        return [budget(0.0, entries[PER_BUDGET * i :], own) for i, own in moved], np.asarray(terms)

    def _rates(self, frame: Frame) -> tuple[Array, list[float]]:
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

    def _of_run(self, state: State) -> list[dict[str, Any]]:
        model, budgets = self.context.model, []
        for i, (datum, (amount, uneven)) in enumerate(
            zip(self._start["data"], self._start["held"], strict=True)
        ):
            now, totals = (
                holding(model, state, state.time, i, datum),
                state.totals[PER_BUDGET * i :],
            )
            has_amount = model.transport.equations[i].storage.has_amount
            stored = totals.item(TAKEN_UP) + (now.amount - amount) * has_amount
            budgets.append(budget(stored, totals, max(uneven, now.uneven)))
        moved = circulating(model, state) * (state.time - self._start["time"])
        now, (amount, uneven) = fluid_holding(model, state), self._start["fluid"]
        within = moved + max(uneven, now.uneven)
        return [
            *budgets,
            budget(now.amount - amount, state.totals[PER_BUDGET * len(budgets) :], within),
        ]

    def _publish(self, budgets: list[dict[str, Any]], terms: Array) -> None:
        case = self.context.model.case
        names, sources = term_names(case), [*(own.source for own in case.scalars), ZERO]
        terms = np.broadcast_to(terms, (len(budgets), len(names), 2))
        for own, ways, source in zip(budgets, terms.tolist(), sources, strict=True):
            own["terms"] = {
                name: {"in": a, "out": b} for name, (a, b) in zip(names, ways, strict=True)
            }
            if source.is_zero and case.flow.source.is_zero:
                del own["terms"][SOURCE]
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
        return {"budgets": self._start, "budget_terms": self._terms.tolist()}

    def flush(self, to_disk: bool) -> None:
        if to_disk and self.context.in_time and self._state:
            self._publish(self._of_run(self._state), self._terms)

    def _tell_terms(self, budgets: dict[str, Any], since: str) -> None:
        for name, own in budgets.items():
            terms = sorted(own["terms"].items(), key=lambda term: -max(term[1].values()))
            rows = [(term, *ways.values()) for term, ways in terms if any(ways.values())]
            if len(rows) > _MOST_TERMS:
                _, *others = zip(*rows[_MOST_TERMS - 1 :], strict=True)
                rows[_MOST_TERMS - 1 :] = [(f"{len(others[0])} others", *map(sum, others))]
            width = max(
                [len(heading := f"{name} by term, {since}"), *(len(row[0]) + 2 for row in rows)]
            )
            lines = [f"{heading:{width}}{'in':>15}{'out':>15}"] * bool(rows)
            for line in lines + [f"  {term:{width - 2}}{a:15.7g}{b:15.7g}" for term, a, b in rows]:
                self.context.log.say(line)

    def finish(self) -> None:
        self._warn()
        budgets, say = self.context.summary.entries.get("budgets", {}), self.context.log.say
        since = f"since t = {self._start['time']:g}" if self.context.in_time else "for unit time"
        if not self.context.model.fluid.is_closed:
            self._tell_terms(budgets, since)
        heading = f"budgets {since}"
        width = max(map(len, (heading, *budgets)))
        for name, own in budgets.items():
            if name == self._names[0]:
                say(f"{heading:{width}}" + "".join(f"{column:>15}" for column in _COLUMNS))
            *amounts, error = (own[column] for column in _COLUMNS)
            say(
                f"{name:{width}}"
                + "".join(f"{amount:15.7g}" for amount in amounts)
                + f"{error:15.1e}"
            )
