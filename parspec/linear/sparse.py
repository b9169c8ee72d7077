"""A distributed AIJ matrix whose pattern is laid out once and filled from arrays."""

import math
from collections.abc import Sequence

import numpy as np

from parspec.arrays import INDICES, Array
from parspec.grid.grid import Grid
from parspec.grid.layout import size_of
from parspec.linear.operator import Operator
from parspec.parallel.runtime import PETSc


def numbering(grid: Grid, count: int, field: int, indices: list[Array]) -> Array:
    """PETSc's index of a field at the nodes with these indices along x, y and z.

    Each rank's unknowns are consecutive: all of its first field, then all of its second. On an
    edge the lower copy stands for both, and the upper one's place is left idle.
    """
    indices = [
        index - ((index % axis.block == 0) & (index > 0))
        for index, axis in zip(indices, grid.axes, strict=True)
    ]
    per_plane = math.prod(grid.shape[1:])
    first = np.empty(grid.global_shape[0], np.int64)  # the index of each plane's first node
    for planes in grid.layout.slabs:
        height = size_of(planes)
        first[planes] = (count * planes.start + field * height + np.arange(height)) * per_plane
    strides = np.cumprod([1, *grid.domain.nodes], dtype=np.int64)
    index = first[indices[-1]] + sum(map(np.multiply, indices[:-1], strides))
    return np.broadcast_to(index, grid.shape).ravel().astype(PETSc.IntType)


class SparseMatrix:
    """For each field, `columns[slot]` is the column of an entry of its rows. Repeats add up."""

    def __init__(self, grid: Grid, columns: Sequence[Sequence[Array]]) -> None:
        self._grid, rows = grid, len(columns) * grid.size
        self._first_row = first = len(columns) * grid.planes.start * math.prod(grid.shape[1:])
        self._values = np.zeros((sum(map(len, columns)), *grid.shape))
        ends = np.cumsum([len(slots) for slots in columns])
        #: To be written before each `fill`: for each field, an array indexed [slot, z, y, x].
        self.entries = np.split(self._values, ends[:-1])
        orders, sorted_columns, counts = [], [], []
        for slots, end in zip(columns, ends, strict=True):
            table = np.stack(slots, axis=1)
            order = np.argsort(table, axis=1, kind="stable")  # PETSc takes a row fastest so
            table = np.take_along_axis(table, order, axis=1)
            order += end - len(slots)
            order *= grid.size
            order += np.arange(grid.size)[:, None]
            new = np.ones(table.shape, bool)
            new[:, 1:] = table[:, 1:] != table[:, :-1]
            own = (table >= first) & (table < first + rows)
            counts.append([(new & part).sum(axis=1) for part in (own, ~own)])
            orders.append(order.ravel())
            sorted_columns.append(table.ravel())
        self._order, self._columns = map(_joined, (orders, sorted_columns))
        lengths = np.repeat([len(slots) for slots in columns], grid.size)
        self._starts = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
        own = [grid.variables[name] for name in INDICES[: grid.dimension]]
        self._rows = np.concatenate(
            [numbering(grid, len(columns), i, own) for i in range(len(columns))]
        )
        places = np.arange(first, first + rows, dtype=PETSc.IntType)
        is_own = grid.gather_scatter.drop(np.ones((len(columns), *grid.shape))).ravel() > 0
        self._idle = places[~is_own]
        room = self._room(np.concatenate(counts, axis=1).reshape(2, len(columns), *grid.shape))
        self.matrix = PETSc.Mat().createAIJ([(rows, None)] * 2, nnz=room, comm=grid.comm)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, not grid.gather_scatter)

    def _room(self, counts: Array) -> tuple[Array, Array]:
        """For each row, the most entries in this rank's columns and in the others'."""
        grid, size = self._grid, counts[0].size
        is_joint = grid.all_copies.summed(np.ones(grid.shape)) > 1  # a copy may be another rank's
        joint = np.maximum(grid.gather_scatter.gather(counts.sum(axis=0).astype(float)), 1)
        limits = size, len(counts[0]) * math.prod(grid.global_shape) - size
        own, other = (
            np.minimum(np.where(is_joint, joint, count), limit).astype(PETSc.IntType).ravel()
            for count, limit in zip(counts, limits, strict=True)
        )
        return own, other

    def fill(self, operator: Operator) -> None:
        """Take `entries`, but make each fixed node's row and column the identity's."""
        matrix = self.matrix
        if matrix.assembled:
            matrix.zeroEntries()
        values, idle = self._values.take(self._order), self._idle
        matrix.setValuesIJV(self._starts, self._columns, values, addv=True, rowmap=self._rows)
        starts = np.arange(len(idle) + 1, dtype=PETSc.IntType)
        matrix.setValuesIJV(starts, idle, np.ones(len(idle)), addv=True, rowmap=idle)
        matrix.assemble()
        if any(row.fixed.anywhere for row in operator.rows):
            size = self._grid.size
            rows = np.concatenate(
                [row.fixed.nodes + i * size for i, row in enumerate(operator.rows)]
            )
            matrix.zeroRowsColumns((rows + self._first_row).astype(PETSc.IntType), 1.0)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
