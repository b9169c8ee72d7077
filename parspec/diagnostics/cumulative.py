"""Integrals of diagnostics over the time of a run.

Within a step, a rate or a wall's flux has the mean that its budget gives, so its integral is exact.
Any other number changes along a straight line, and Gauss's rule of two points does the rest.
"""

import math
from collections.abc import MutableMapping
from typing import Any

from parspec.case.schema import CUMULATIVE
from parspec.diagnostics.budgets import by_term
from parspec.diagnostics.ledger import OTHER, term_names
from parspec.model.model import Model
from parspec.physics.state import State

_POINTS = (1 - 3**-0.5) / 2, (1 + 3**-0.5) / 2


class Cumulatives:
    def __init__(self, model: Model) -> None:
        case, grid = model.case, model.grid
        self._formulas = {
            n: own.formula for n, own in case.derived.items() if own.kind == CUMULATIVE
        }
        named = [own.name for own in case.flow.sources] + [own.name for own in case.wells]
        first = len(term_names(case)) - len(named)
        #: By built-in diagnostic: its entries in the ledger, and the factor of their sum.
        self._exact: dict[str, tuple[Any, float]] = {
            key: ((-1, first + named.index(name)), 1.0) for key, name in case.rates.items()
        }
        for k, (wall, faces) in enumerate(case.domain.walls.items() if self._formulas else ()):
            for i, name in enumerate(case.scalar_names):
                area = sum(map(grid.area, faces))
                self._exact[f"flux_{name}_{wall}"] = (i, k, OTHER), 1 / area

    def advance(
        self, state: State, before: State | None, variables: MutableMapping[str, Any]
    ) -> None:
        """From the state `before`, and into the `variables`. Outside a run they are NaN."""
        state.integrals = {}
        for key, formula in self._formulas.items():
            names = sorted(formula.variables, key=lambda name: (len(name), name))
            now = [float(variables[name]) for name in names]
            total = 0.0 if len(state.totals) and not before else math.nan
            if before and key in before.integrals:
                (total, *earlier), length = before.integrals[key], state.time - before.time
                change = by_term(state.totals - before.totals, len(state.scalars)) / length
                for part in _POINTS:
                    at = {
                        n: a + part * (b - a) for n, a, b in zip(names, earlier, now, strict=True)
                    }
                    for name in at.keys() & self._exact.keys():
                        at[name] = change[self._exact[name][0]].sum() * self._exact[name][1]
                    total += length / 2 * float(formula(at))
            variables[key], state.integrals[key] = total, [total, *now]
