"""The operator as an assembled matrix.

A node couples only to its own grid lines, within its element. So the operator's terms along an
axis, applied to the field that is 1 at position k of every such line, give each row's entry in that
line's column k. So the matrix comes from the code that applies the operator, in a pass for each k.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from parspec.arrays import INDICES, Array
from parspec.grid.lines import along
from parspec.grid.pointwise import combine
from parspec.linear.operator import Operator
from parspec.linear.scaling import Units
from parspec.linear.sparse import SparseMatrix, numbering


class AssembledMatrix:
    """For operators that have the same diffusion terms as the first."""

    def __init__(self, operator: Operator) -> None:
        grid, count = operator.grid, operator.count
        #: For each axis and k, the field that is 1 at position k, and its derivative.
        self._units = [np.tile(np.eye(axis.block), (axis.elements, 1)) for axis in grid.axes]
        self._slopes = [along(a.derivative, u) for a, u in zip(grid.axes, self._units, strict=True)]
        own = [grid.variables[name] for name in INDICES[: grid.dimension]]

        def on_line(j: int, axis: int, k: int) -> Array:
            node = own[axis] - own[axis] % grid.axes[axis].block + k
            return numbering(grid, count, j, [*own[:axis], node, *own[axis + 1 :]])

        columns = [
            [numbering(grid, count, j, own) for j in range(count)]
            + [on_line(*slot) for slot in _line_slots(operator, row)]
            for row in range(count)
        ]
        self._sparse = SparseMatrix(grid, columns)
        self.matrix = self._sparse.matrix

    def update(self, operator: Operator, units: Units) -> None:
        grid, count = operator.grid, operator.count
        unit, slope, *work = np.empty((5, *grid.shape))
        for row, entries in enumerate(self._sparse.entries):
            entries.fill(0)
            for j, out in enumerate(entries[:count]):
                operator.add_local(row, j, np.full(grid.shape, units.columns[j]), out)
            for out, (j, axis, k) in zip(entries[count:], _line_slots(operator, row), strict=True):
                unit[...] = units.columns[j] * grid.spread(axis, self._units[axis][:, k])
                slope[...] = units.columns[j] * grid.spread(axis, self._slopes[axis][:, k])
                combine(out, operator.along(row, j, axis, unit, {axis: slope}, work))
            entries *= units.rows[row] * grid.weights
        self._sparse.fill(operator)


def _line_slots(operator: Operator, row: int) -> Iterator[tuple[int, int, int]]:
    for column, (a, axis) in product(operator.rows[row].diffusion, enumerate(operator.grid.axes)):
        for k in range(axis.block):
            yield column, a, k
