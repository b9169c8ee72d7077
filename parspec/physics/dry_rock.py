"""Continues a stored amount that is flat in dry rock, as max(p − base, 0) is.

Beside a shore, the polynomials ask dry nodes for small amounts of either sign. If those had nothing
to give, their pressure would plunge, and the shore would stall. So a dry node may owe fluid, at the
typical storage. What it owes is a part of the grid's error, and is paid back before it is wet.
"""

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Case
from parspec.case.typical import typical_flow
from parspec.case.water_table import TRACE
from parspec.formulas.expression import ZERO, Formula, call
from parspec.grid.grid import Grid
from parspec.parallel.collective import total
from parspec.physics.coefficient import Coefficient, nodal, tabulated

#: The flat part is looked for within so many times the pressure's size, by so many halvings.
_FAR, _HALVINGS = 1e6, 80


class DryRock:
    def __init__(self, case: Case, grid: Grid, stored: Formula) -> None:
        self._grid, typical, pressure = grid, typical_flow(case)["p"], Formula("p")
        own, reach = Coefficient(grid, stored, "flow.stored"), _FAR * (abs(typical) + 1)
        low, high = (np.full(grid.shape, typical + side * reach) for side in (-1, 1))
        least, top = own.at(0.0, {"p": low}), high
        is_flat = own.at(0.0, {"p": low + reach / 2}) == least
        for _ in range(_HALVINGS if (has_any := grid.largest(1.0 * is_flat)) else 0):
            is_dry = own.at(0.0, {"p": (middle := (low + high) / 2)}) == least
            low, high = np.where(is_dry, middle, low), np.where(is_dry, high, middle)
        #: The pressure up to which each node is dry.
        self._base = grid.gather_scatter.least(np.where(is_flat & (high < top), low, -np.inf))
        #: That amount, for this grid's nodes.
        self.stored = stored + TRACE * case.flow.storage * pressure
        if has_any:
            start = case.flow.initial_pressure
            level = (
                np.minimum(self.lifted(nodal(grid, start, 0.0)), self._base)
                if start
                else self._base
            )
            owed = call("min", np.minimum, pressure - tabulated(grid, "dry rock", level), ZERO)
            self.stored += case.flow.storage * owed

    def lifted(self, pressure: Array) -> Array:
        """In elements that are wholly dry, to where they start to fill. The others keep theirs, so
        that level water stays at rest.
        """
        grid, numbers = self._grid, self._grid.domain.hole_numbers
        elements = np.broadcast_to(
            grid.by_element(np.arange(numbers.size).reshape(numbers.shape)), grid.shape
        )
        wet = np.bincount(elements.ravel(), (pressure > self._base).ravel(), numbers.size)
        is_dry = grid.gather_scatter.least(1.0 * (total(grid.comm, wet) == 0)[elements])
        return np.where(is_dry, np.maximum(pressure, self._base), pressure)
