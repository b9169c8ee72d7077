"""The operator as an assembled matrix.

A node couples only to its own grid lines. So the operator's terms along an axis, applied to the
field that is 1 at position k of every line, give each row's entry in that line's column k. The
matrix thus comes from the code that applies the operator, in one pass for each k.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from parspec.case.expression import INDICES, Array
from parspec.grid.grid import Grid
from parspec.grid.lines import along
from parspec.linear.operator import Operator
from parspec.linear.sparse import SparseMatrix, numbering


class AssembledMatrix:
    def __init__(self, grid: Grid, count: int) -> None:
        self._grid, self._count = grid, count
        self._derivatives = [along(axis.derivative, np.eye(axis.size)) for axis in grid.axes]
        own = [grid.variables[name] for name in INDICES[: grid.dimension]]
        columns = [
            numbering(grid, count, column, [*own[:axis], np.array(k), *own[axis + 1 :]])
            for column, axis, k in self._slots()
        ]
        self._sparse = SparseMatrix(grid, count, np.tile(np.stack(columns, axis=1), (count, 1)))
        self.matrix = self._sparse.matrix

    def _slots(self) -> Iterator[tuple[int, int, int]]:
        for column, axis in product(range(self._count), range(self._grid.dimension)):
            for k in range(self._grid.axes[axis].size):
                yield column, axis, k

    def update(self, operator: Operator) -> None:
        grid = self._grid
        entries = self._sparse.entries.reshape(-1, self._count, *grid.shape)
        unit, slope = np.empty(grid.shape), np.empty(grid.shape)
        for rows, (column, axis, k) in zip(entries, self._slots(), strict=True):
            derivative: Array = self._derivatives[axis]
            unit[...] = grid.spread(axis, np.arange(len(derivative)) == k)
            slope[...] = grid.spread(axis, derivative[:, k])
            rows.fill(0)
            if axis == 0:
                operator.add_local(column, unit, rows[column])
            for row, out in enumerate(rows):
                operator.add_along(row, column, axis, unit, slope, out)
            rows *= grid.weights
        self._sparse.fill(operator)
