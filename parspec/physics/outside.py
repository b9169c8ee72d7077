"""The values of a scalar that surround the box or enter it. They set its scale and its bounds."""

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Case, Scalar
from parspec.case.terms import Mean, source_inlet, well_inlets
from parspec.formulas.expression import ONE, Formula
from parspec.formulas.stacks import Stack
from parspec.grid.grid import Grid
from parspec.physics.coefficient import Coefficient


class Outside:
    """Those that depend on the fields are left out. Where only the rate does, they may enter."""

    def __init__(self, grid: Grid, case: Case, scalar: Scalar, source: Formula, mean: Mean) -> None:
        names, key = case.scalar_names, scalar.key("injected")
        #: Each is a rate, and the value where that is above 0.
        self._pairs: list[tuple[Coefficient, Coefficient]] = []
        for face, given in scalar.boundary.items():
            if given.kind in ("transfer", "inflow"):
                datum = mean(given.datum) if given.kind == "inflow" else given.datum
                value = Coefficient(grid, datum, key, names, face)
                self._pairs += [(Coefficient(grid, ONE, key), value)] * (not value.is_nonlinear)
        self._on_walls = len(self._pairs)
        inlet, wells = source_inlet(source, scalar), well_inlets(case, scalar)
        if scalar.advected and not inlet[0].is_zero:
            rate, value = (Coefficient(grid, mean(formula), key, names) for formula in inlet)
            self._pairs.append((Coefficient(grid, ONE, key) if rate.is_nonlinear else rate, value))
        for named in case.flow.sources if scalar.advected else ():
            if scalar.name in named.carried:
                value = Coefficient(grid, mean(named.carried[scalar.name]), key)
                self._pairs.append((Coefficient(grid, ONE, key), value))
        injecting = [(r, v) for r, v in wells if scalar.advected and not r.is_zero]
        known = [
            (r if r.variables <= {"t"} else ONE, v) for r, v in injecting if v.variables <= {"t"}
        ]
        self._wells = Stack([mean(formula) for pair in known for formula in pair], {})
        #: Whether a well injects a value that follows readings.
        self.is_incomplete = len(known) < len(injecting)
        self.changes = bool(self._wells.variables) or any(c.changes for p in self._pairs for c in p)

    def on_walls(self, time: float) -> list[Array]:
        return [np.ravel(value(time)) for _, value in self._pairs[: self._on_walls]]

    def values(self, time: float) -> list[Array]:
        pairs = [np.broadcast_arrays(rate(time), value(time)) for rate, value in self._pairs]
        pairs.append(self._wells(time, np.empty(0)).reshape(-1, 2).T)
        return [values[rates > 0] for rates, values in pairs]
