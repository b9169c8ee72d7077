"""A differential operator as a distributed sparse matrix.

A term couples a node with those on its grid line along the axis of its test or its trial, within
its element. If the two differ, it couples it with that whole plane of the element. Each rank works
out the entries of its own nodes' rows. Where each lands in the matrix is found once.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.dissection import elimination_order
from parspec.grid.grid import Grid
from parspec.grid.layout import size_of
from parspec.grid.lines import along
from parspec.parallel.runtime import PETSc, require_countable
from parspec.system.differential import Coefficients
from parspec.system.unknowns import Unknowns

#: A row, a column, and the axes along which they are coupled.
Coupling = tuple[int, int, tuple[int, ...]]


def axes_of(box: Grid, test: int, trial: int) -> tuple[int, ...]:
    return tuple(sorted({(kind - 1) % box.dimension for kind in (test, trial) if kind}))


def couplings_of(unknowns: Unknowns, coefficients: Coefficients) -> list[Coupling]:
    """Between the unknowns, in order."""
    found = set[Coupling]()
    for (i, test), entries in coefficients.items():
        for j, trial in entries:
            pairs = _unmixed(unknowns, i, j)
            found |= {
                (row, column, axes_of(unknowns.box, test, trial)) for row, column, *_ in pairs
            }
    return sorted(found)


def _unmixed(unknowns: Unknowns, i: int, j: int) -> Iterator[tuple[int, int, Value, Value]]:
    """The unknowns behind a row and a column of the terms, with their factors."""
    rows = [(row, c) for row, own in unknowns.from_terms.items() for k, c in own if k == i]
    for row, left in rows or [(i, 1.0)]:
        for column, right in unknowns.to_terms.get(j, [(j, 1.0)]):
            yield row, column, left, right


class _Lines:
    """Looks along the grid lines of each node, within its element."""

    def __init__(self, box: Grid) -> None:
        self._box, group = box, box.group
        is_shared = len(box.layout.groups) < box.comm.size
        self._group = box.comm.Split(group.ranks.start, box.comm.rank) if is_shared else None
        self._heights = [size_of(box.layout.slabs[rank]) for rank in group.ranks]
        self._tables = []
        for a, axis in enumerate(box.axes):
            nodes = box.spread(a, np.arange(axis.size)).ravel()
            first = nodes - nodes % axis.block - (a == box.split) * group.planes.start
            self._tables.append(first[:, None] + np.arange(axis.block))

    def __call__(self, value: Value, axes: tuple[int, ...]) -> Value:
        """With a new last axis for each of those."""
        box, group = self._box, self._group
        if isinstance(value, float) or not axes:
            return value
        if box.split in axes and group is not None:
            own = np.ascontiguousarray(np.broadcast_to(value, box.shape))
            value = np.empty((sum(self._heights), *box.shape[1:]), own.dtype)
            group.Allgatherv(own, [value, [height * own[0].size for height in self._heights]])
        for a in axes:
            place = box.dimension - 1 - a
            if value.shape[place] == 1:
                value = value[..., None]
            else:
                value = np.moveaxis(value.take(self._tables[a], place), place + 1, -1)
        return value

    def close(self) -> None:
        if self._group is not None:
            self._group.Free()


class Assembly:
    """The matrix has no rows for fixed nodes, and one for all copies of a node. A rank's unknowns
    are consecutive, node by node. It serves any grid of the same shape.
    """

    def __init__(self, unknowns: Unknowns, couplings: list[Coupling], is_dissected: bool) -> None:
        """Their order is that of the grid, or else that of nested dissection."""
        box, count = unknowns.box, unknowns.count
        self._lines, self._held, self._couplings = _Lines(box), unknowns.held, couplings
        is_free = box.gather_scatter.drop(unknowns.clear(np.ones((count, *box.shape)))) > 0
        nodes, self._fields = np.nonzero(is_free.reshape(count, -1).T)
        if is_dissected:
            order = np.argsort(_turns(box).ravel()[nodes], kind="stable")
            nodes, self._fields = nodes[order], self._fields[order]
        #: For each of this rank's rows, its place in a flat stack of fields.
        self._places = self._fields * box.size + nodes
        sizes = box.comm.allgather(len(nodes))
        require_countable(sum(sizes))
        first, numbers = sum(sizes[: box.comm.rank]), np.full(is_free.shape, -1.0)
        numbers.ravel()[self._places] = first + np.arange(len(nodes))
        numbers = box.without_holes(box.gather_scatter.scatter(numbers) + 1) - 1
        self._first, numbers = first, numbers.astype(np.int64)
        self._lay_out(box, numbers, sum(sizes))
        self.matrix = PETSc.Mat().createAIJ(
            [(len(nodes), sum(sizes))] * 2,
            nnz=self._room(box, len(nodes), sum(sizes)),
            comm=box.comm,
        )
        # A rank without rows would lack this default, and so make other collective calls.
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        self._tables: tuple[object, dict[tuple[int, bool], Array]] = None, {}

    def _lay_out(self, box: Grid, numbers: Array, size: int) -> None:
        shapes = [(*box.shape, *(box.axes[a].block for a in axes)) for *_, axes in self._couplings]
        ends = np.cumsum([0, *(np.prod(shape) for shape in shapes)])
        keys, self._values = np.empty(ends[-1], np.int64), np.empty(ends[-1])
        self._entries, beyond = {}, size * size
        for (i, j, axes), shape, end in zip(self._couplings, shapes, ends[1:], strict=True):
            own = slice(end - np.prod(shape), end)
            self._entries[i, j, axes] = self._values[own].reshape(shape)
            rows = np.where(numbers[i] < 0, beyond, size * numbers[i])
            columns = self._lines(np.where(numbers[j] < 0, beyond, numbers[j]), axes)
            np.add(_widened(rows, len(axes)), columns, out=keys[own].reshape(shape))
        order = np.argsort(np.minimum(keys, beyond, out=keys), kind="stable")
        keys = keys[order]
        is_new = np.diff(keys, prepend=-1) > 0
        #: For each value, its entry in the matrix. Those of fixed nodes share one beyond the last.
        self._targets = np.empty(len(keys), np.intp)
        self._targets[order] = np.cumsum(is_new) - 1
        keys = keys[is_new & (keys < beyond)]
        rows = np.unique(numbers[numbers >= 0])
        starts = np.searchsorted(keys, np.append(rows * size, beyond))
        columns = keys - np.repeat(rows * size, np.diff(starts))
        self._rows, self._starts, self._columns = (
            own.astype(PETSc.IntType) for own in (rows, starts, columns)
        )

    def _room(self, box: Grid, height: int, size: int) -> tuple[Array, Array]:
        """For each row, the most entries in this rank's columns and in the others'."""
        is_own = (self._columns >= self._first) & (self._columns < self._first + height)
        own = np.diff(np.append(0, np.cumsum(is_own))[self._starts])
        lengths, is_here = np.diff(self._starts), self._rows >= self._first
        # The copies in the first plane may belong to rows of the rank below.
        sent = PETSc.Vec().createMPI((height, size), comm=box.comm)
        sent.setValues(self._rows[~is_here], lengths[~is_here].astype(float), addv=True)
        sent.assemble()
        rows = self._rows[is_here] - self._first
        rooms = [np.bincount(rows, n[is_here], height) + sent.array_r for n in (own, lengths - own)]
        sent.destroy()
        own, other = (
            np.minimum(room, most)
            for room, most in zip(rooms, (height, size - height), strict=True)
        )
        return own.astype(PETSc.IntType), other.astype(PETSc.IntType)

    def serves(self, unknowns: Unknowns, couplings: list[Coupling]) -> bool:
        is_same = len(unknowns.held) == len(self._held) and set(couplings) <= set(self._couplings)
        if is_same and unknowns.held is not self._held:
            is_same = all(map(np.array_equal, unknowns.held, self._held))
            is_same = not unknowns.box.largest(float(not is_same))
        return is_same

    def _table(self, box: Grid, kind: int, is_test: bool) -> Array:
        """For each node along its axis, its row of a test or a trial within its element."""
        if self._tables[0] != box.axes:
            self._tables = box.axes, {}
        if (kind, is_test) not in (tables := self._tables[1]):
            axis = box.axes[(kind - 1) % box.dimension]
            if kind > box.dimension and axis.nyquist is not None:
                table = np.outer(axis.nyquist, axis.nyquist) / axis.size
            else:
                units = np.tile(np.eye(axis.block), (axis.elements, 1))
                table = along(axis.adjoint if is_test else axis.derivative, units)
            tables[kind, is_test] = table
        return tables[kind, is_test]

    def _rows_of(self, box: Grid, kind: int, is_test: bool) -> Array:
        """The same for this rank's nodes, along a new last axis."""
        a, table = (kind - 1) % box.dimension, self._table(box, kind, is_test)
        return table[box.spread(a, np.arange(len(table)))]

    def _term(self, box: Grid, test: int, value: Value, trial: int) -> Value:
        """Its entries, with a last axis for each axis along which it couples."""
        a, b = (test - 1) % box.dimension, (trial - 1) % box.dimension
        if not test:
            return _widened(value, 1) * self._rows_of(box, trial, False) if trial else value
        left = self._rows_of(box, test, True) * self._lines(value, (a,))
        if not trial:
            return left
        if a != b:
            outer = left[..., None] * self._rows_of(box, trial, False)[..., None, :]
            return outer if a < b else outer.swapaxes(-1, -2)
        size, place = box.axes[a].block, box.dimension - 1 - a
        matrices = self._table(box, trial, False).reshape(-1, size, size)
        if len(matrices) == 1:
            return left @ matrices[0]
        own = matrices[box.spread(a, np.arange(box.axes[a].size) // size).ravel()]
        lines = np.moveaxis(left, place, 0)
        return np.moveaxis((lines.reshape(len(own), -1, size) @ own).reshape(lines.shape), 0, place)

    def fill(
        self, unknowns: Unknowns, coefficients: Coefficients, rows: Array, columns: Array
    ) -> None:
        """With the weak form of coefficients in the box. Each field has a factor for its `rows`,
        and one for its `columns`.
        """
        box, self._factors = unknowns.box, (rows[self._fields], columns[self._fields])
        self._values.fill(0)
        for (i, test), entries in coefficients.items():
            for (j, trial), value in entries.items():
                axes, term = axes_of(box, test, trial), self._term(box, test, value, trial)
                for row, column, left, right in _unmixed(unknowns, i, j):
                    own = term if isinstance(left, float) else term * _widened(left, len(axes))
                    own = own if isinstance(right, float) else own * self._lines(right, axes)
                    self._entries[row, column, axes] += own
        for (i, j, axes), own in self._entries.items():
            own *= _widened(rows[i] * columns[j] * box.weights, len(axes))
        values = np.bincount(self._targets, self._values)[: len(self._columns)]
        if self.matrix.assembled:
            self.matrix.zeroEntries()
        self.matrix.setValuesIJV(self._starts, self._columns, values, addv=True, rowmap=self._rows)
        self.matrix.assemble()

    def to_vector(self, box: Grid, equations: Array, vector: Any) -> None:
        """From a stack of joined equations."""
        weak = box.gather_scatter.gather(equations * box.weights)
        np.multiply(weak.take(self._places), self._factors[0], out=vector.array)

    def from_vector(self, box: Grid, vector: Any, fields: Array) -> None:
        fields.fill(0)
        fields.ravel()[self._places] = vector.array_r * self._factors[1]
        box.gather_scatter.scatter(fields)

    def rows_by_field(self) -> Mapping[int, Array]:
        return {
            i: (self._first + np.flatnonzero(self._fields == i)).astype(PETSc.IntType)
            for i in range(len(self._held))
        }

    def close(self) -> None:
        self.matrix.destroy()
        self._lines.close()


def _turns(box: Grid) -> Array:
    """When each node is eliminated."""
    places = []
    for a, axis in enumerate(box.axes):
        element, node = np.divmod(box.spread(a, np.arange(axis.size)), axis.block)
        places.append(2 * element + 1 + (node == axis.block - 1) - (node == 0))
    return elimination_order(box.domain)[tuple(places[::-1])]


def _widened(value: Value, count: int) -> Value:
    return value if isinstance(value, float) else value.reshape(value.shape + (1,) * count)
