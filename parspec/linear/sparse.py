"""A distributed AIJ matrix whose pattern is laid out once and filled from arrays."""

import math

import numpy as np

from parspec.case.expression import Array
from parspec.grid.grid import Grid
from parspec.grid.slabs import share, size_of
from parspec.linear.operator import Operator
from parspec.parallel.runtime import PETSc


def numbering(grid: Grid, count: int, field: int, indices: list[Array]) -> Array:
    """PETSc's index of a field at the nodes with these indices along x, y and z.

    Each rank's unknowns are consecutive: all of its first field, then all of its second.
    """
    per_plane = math.prod(grid.shape[1:])
    first = np.empty(grid.global_shape[0], np.int64)  # the index of each plane's first node
    for rank in range(grid.comm.size):
        planes = share(len(first), grid.comm.size, rank)
        height = size_of(planes)
        first[planes] = (count * planes.start + field * height + np.arange(height)) * per_plane
    strides = np.cumprod([1, *grid.domain.nodes], dtype=np.int64)
    index = first[indices[-1]] + sum(map(np.multiply, indices[:-1], strides))
    return np.broadcast_to(index, grid.shape).ravel().astype(PETSc.IntType)


class SparseMatrix:
    """`columns[row, slot]` is the column of each entry of this rank's rows. Repeats add up."""

    def __init__(self, grid: Grid, count: int, columns: Array) -> None:
        rows, slots = columns.shape
        first_row = count * grid.planes.start * math.prod(grid.shape[1:])
        # PETSc takes a row fastest in the order of its columns.
        order = np.argsort(columns, axis=1, kind="stable")
        self._columns = np.take_along_axis(columns, order, axis=1)
        order *= rows
        order += np.arange(rows)[:, None]
        self._order = order
        self._starts = np.arange(0, columns.size + 1, slots, dtype=PETSc.IntType)
        new = np.ones(columns.shape, bool)
        new[:, 1:] = self._columns[:, 1:] != self._columns[:, :-1]
        own = (self._columns >= first_row) & (self._columns < first_row + rows)
        counts = [(new & part).sum(axis=1).astype(PETSc.IntType) for part in (own, ~own)]
        self.matrix = PETSc.Mat().createAIJ([(rows, None)] * 2, nnz=tuple(counts), comm=grid.comm)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        self._first_row = first_row
        #: To be written before each `fill`, indexed [slot, row].
        self.entries = np.zeros((slots, rows))

    def fill(self, operator: Operator) -> None:
        """Take `entries`, but make each fixed node's row and column the identity's."""
        matrix = self.matrix
        if matrix.assembled:
            matrix.zeroEntries()
        values = self.entries.take(self._order)
        matrix.setValuesCSR(self._starts, self._columns.ravel(), values.ravel(), addv=True)
        matrix.assemble()
        if any(fixed.faces or fixed.partial_faces for fixed in operator.fixed):
            size = operator.grid.size
            rows = np.concatenate(
                [fixed.nodes + i * size for i, fixed in enumerate(operator.fixed)]
            )
            matrix.zeroRowsColumns((rows + self._first_row).astype(PETSc.IntType), 1.0)
