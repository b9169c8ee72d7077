"""Direct solves of separable operators, which keep what one operator shares with the next."""

from collections.abc import Sequence

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.fusion import flush
from parspec.grid.grid import Grid
from parspec.grid.pointwise import is_zero
from parspec.linear.capacitance import HoledInverse, is_affordable
from parspec.linear.operator import Change, Operator, Row, are_same
from parspec.linear.separable import Plan, SeparableInverse, Sums, mass_of, plan_for


def has_direct_solves(grid: Grid) -> bool:
    return not grid.holes or is_affordable(grid.domain)


class DirectSolver:
    def __init__(self, grid: Grid, count: int) -> None:
        self._grid = grid
        self._inverse = HoledInverse(grid) if grid.holes else SeparableInverse(grid, count)
        self._is_possible = has_direct_solves(grid)
        self._operator: Operator | None = None
        self._plan: Plan | None = None
        #: What has changed since the inverse was set up.
        self._pending = Change.COEFFICIENTS
        self._lifted: tuple[Sequence[Value], Array] | None = None

    @property
    def name(self) -> str:
        return self._inverse.name

    def set_operator(self, operator: Operator, plan: Plan | None = None) -> bool:
        """Returns whether it is separable, as `solve` needs. It surely is if a `plan` is given."""
        change = Change.COEFFICIENTS if plan else operator.change_since(self._operator)
        if change:
            self._plan = plan or self._planned(operator, change)
            self._pending = max(self._pending, change)
        self._operator = operator
        return self._plan is not None and self._is_possible

    def _planned(self, operator: Operator, change: Change) -> Plan | None:
        grid, row, plan, last = self._grid, operator.rows[0], self._plan, self._operator
        is_new_step = change is Change.MASS and not operator.advection
        if is_new_step and last and plan and plan.line and plan.axis is not None:
            axes, axes_before = (grid.axes_of([own.mass]) for own in (row, last.rows[0]))
            if axes == axes_before:
                return plan._replace(line=plan.line._replace(mass=mass_of(grid, row, plan.axis)))
        return plan_for(operator)

    def apply(self, load: Array, fields: Array, adjoint_along: int | None = None) -> None:
        """The solution that is zero at the fixed nodes. `load` may be `fields`."""
        self._set_up()
        self._inverse.apply([[(own,)] for own in load], fields, adjoint_along)

    def _set_up(self) -> Operator:
        assert self._operator and self._plan
        if self._pending:
            self._inverse.update(self._operator, self._plan, self._pending)
            self._has_walls = any(row.fixed.faces for row in self._operator.rows)
            self._lifted = None if self._pending is Change.COEFFICIENTS else self._lifted
            self._pending = Change.NONE
        return self._operator

    def solve(
        self,
        load: Array | Sums,
        values: Sequence[Value],
        fields: Array,
        adjoint_along: int | None = None,
    ) -> None:
        """The fixed nodes get `values`. `load` may be `fields`."""
        operator = self._set_up()
        is_lifted = self._has_walls and not all(map(is_zero, values))
        sums: Sums = load if isinstance(load, list) else [[(own,)] for own in load]
        if is_lifted:
            lifts = self._lift(operator, values)
            sums = [[*own, (-1.0, lift)] for own, lift in zip(sums, lifts, strict=True)]
        self._inverse.apply(sums, fields, adjoint_along)
        if is_lifted:
            operator.impose(values, fields)

    def _lift(self, operator: Operator, values: Sequence[Value]) -> Array:
        """A applied to the fixed values alone. Only diffusion counts, so it is seldom redone."""
        if not (self._lifted and are_same(values, self._lifted[0])):
            rows = [Row(row.fixed, 0.0, row.diffusion) for row in operator.rows]
            walls = operator.impose(values, np.zeros((len(rows), *self._grid.shape)))
            found, lift = Operator(self._grid, rows).apply(walls), np.zeros(walls.shape)
            flush()
            # Pages that are never written take no memory, and no time to read.
            planes = np.nonzero(found.any(axis=tuple(range(2, found.ndim))))
            lift[planes] = found[planes]
            self._lifted = values, lift
        return self._lifted[1]
