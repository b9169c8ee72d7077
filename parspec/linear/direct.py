"""Direct solves of separable operators, which keep what one operator shares with the next."""

from collections.abc import Sequence

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid
from parspec.grid.pointwise import is_zero
from parspec.linear.operator import Operator, Row, are_same
from parspec.linear.separable import Plan, SeparableInverse, mass_of, plan_for


class DirectSolver:
    def __init__(self, grid: Grid, count: int) -> None:
        self._grid, self._inverse = grid, SeparableInverse(grid, count)
        self._operator: Operator | None = None
        self._plan: Plan | None = None
        self._is_inverted = False
        self._spatial: Sequence[Value] = ()
        self._lifted: tuple[Sequence[Value], Array | None] = (), None

    @property
    def name(self) -> str:
        return self._inverse.name

    def takes(self, operator: Operator) -> bool:
        """Whether it is separable. If so, it is the one that `solve` inverts."""
        if operator.advection:
            return False
        if operator is not self._operator and not operator.is_same(self._operator):
            self._plan, self._is_inverted = self._planned(operator), False
            self._operator = operator
        return self._plan is not None

    def _planned(self, operator: Operator) -> Plan | None:
        """A new time step changes the mass alone."""
        row, plan, before = operator.rows[0], self._plan, self._spatial
        self._spatial = row.values()[1:]
        if plan and plan.line and plan.axis is not None and are_same(self._spatial, before):
            assert self._operator
            if self._grid.axes_of([row.mass]) == self._grid.axes_of([self._operator.rows[0].mass]):
                line = plan.line._replace(mass=mass_of(self._grid, row, plan.axis))
                return plan._replace(line=line)
        return plan_for(operator)

    def solve(
        self, load: Array, values: Sequence[Value], fields: Array, adjoint_along: int | None = None
    ) -> None:
        """The fixed nodes get `values`. `load` may be `fields`."""
        operator = self._operator
        assert operator and self._plan
        if not self._is_inverted:
            self._inverse.update(operator, self._plan)
            self._is_inverted, self._has_walls = True, any(r.fixed.faces for r in operator.rows)
        if (lifted := self._lift(operator, values)) is not None:
            load = np.subtract(load, lifted, out=fields)
        self._inverse.apply(load, fields, adjoint_along)
        operator.impose(values, fields)

    def _lift(self, operator: Operator, values: Sequence[Value]) -> Array | None:
        """A applied to the fixed values alone. Only diffusion counts, so it is seldom redone."""
        rows = operator.rows
        if not self._has_walls or all(map(is_zero, values)):
            return None
        now = [*values, *(c for row in rows for along in row.diffusion.values() for c in along)]
        if not are_same(now, self._lifted[0]):
            diffusion = Operator(self._grid, [Row(row.fixed, 0.0, row.diffusion) for row in rows])
            walls = operator.impose(values, np.zeros((len(rows), *self._grid.shape)))
            self._lifted = now, diffusion.apply(walls)
        return self._lifted[1]
