"""The values at probes and wells that wells' data use.

Each is a weighted sum over a few nodes, on which the terms of a whole well then depend. So they add
a matrix of low rank to the Jacobian.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.parallel.collective import agreed, total
from parspec.physics.state import State
from parspec.system.unknowns import Unknowns


class LowRank(NamedTuple):
    """columns @ (rows @ fields), on flat stacks of the continuous unknowns. The inner product is
    summed over the ranks. Both matrices may be sparse.
    """

    columns: Any
    rows: Any


class Readings:
    def __init__(
        self, unknowns: Unknowns, strengths: Mapping[str, tuple[str, str]], given: State | None
    ) -> None:
        """`strengths` are those of `Symbols`."""
        from scipy import sparse  # slow to import

        grid, wells, scalars = (
            unknowns.grid,
            unknowns.physics.wells,
            unknowns.physics.case.scalar_names,
        )
        self._grid, self._wells, self._sparse = grid, wells, sparse
        self._width, numbers = unknowns.count * grid.size, dict[tuple[int, int], int]()
        #: By number, the place of a bore's reading among those of all bores.
        of_bores, names = dict[int, int](), [*scalars, "p"]
        bored = wells.bores.places.ravel().tolist() if wells.bores else []
        #: For each variable: its stack, and for each input of that its number, or −1.
        self._stacks = {}
        for variable, (name, pressure) in strengths.items():
            stack, chosen = wells.following[name], np.full(len(wells.inputs), -1)
            for k in sorted(wells.inputs[own] for own in stack.variables - {"t"}):
                place, field = divmod(k, len(scalars) + 1)
                if k in bored:
                    chosen[k] = numbers.setdefault((k, -1), len(numbers))
                    of_bores[chosen[k]] = bored.index(k)
                elif (own := [*scalars, pressure][field]) in unknowns.names:
                    chosen[k] = numbers.setdefault((place, unknowns.rows[own]), len(numbers))
            self._stacks[variable] = stack, chosen
        #: The fields that may be no unknowns.
        self._given = given.fields[: len(scalars) + 1] if given else None
        parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for (place, i), row in ((own, row) for own, row in numbers.items() if row not in of_bores):
            nodes, weights = wells.sampler(place)
            parts.append((weights, np.full(len(nodes), row), nodes + i * grid.size))
        weights, *places = map(np.concatenate, zip(*parts, strict=True))
        self._rows = sparse.csr_matrix((weights, places), (len(numbers), self._width))
        if wells.bores:
            ends = np.array([*of_bores.items()], int).reshape(-1, 2).T
            self._of_bores = sparse.csr_matrix(
                (1.0 + 0 * ends[0], ends), (len(numbers), len(bored))
            )
            #: Where each scalar and the pressure lie among the unknowns, if they do.
            self._places = [unknowns.rows.get(name) for name in names]
            blocks = np.equal.outer(np.array(self._places), np.arange(unknowns.count))
            self._to_unknowns = sparse.kron(1.0 * blocks, sparse.identity(grid.size), "csr")
        nodes, owners, shapes = wells.shapes()
        self._shapes = sparse.csr_matrix((shapes, (nodes, owners)), (grid.size, wells.count))

    def _for_bores(self, fields: Array) -> tuple[list[Array], Array]:
        """The scalars and the pressure, and their means at all places."""
        given: Any = self._given
        own = [given[k] if i is None else fields[i] for k, i in enumerate(self._places)]
        return own, self._wells.means(np.array(own)).ravel()

    def _inputs(self, time: float, fields: Array) -> dict[str, Array]:
        if bores := self._wells.bores:
            return dict.fromkeys(self._stacks, bores.readings(time, *self._for_bores(fields)))
        numbers = np.append(total(self._grid.comm, self._rows @ fields.ravel()[: self._width]), 0.0)
        given = 0.0 if self._given is None else self._wells.means(self._given).ravel()
        return {
            variable: np.where(chosen < 0, given, numbers[chosen])
            for variable, (_, chosen) in self._stacks.items()
        }

    def strengths(self, time: float, fields: Array) -> dict[str, Array]:
        """The value of each variable: the sum of its wells' strengths times their Gaussians."""
        return {
            variable: self._wells.field(self._stacks[variable][0](time, inputs))
            for variable, inputs in self._inputs(time, fields).items()
        }

    def linearised(
        self, time: float, fields: Array, slopes: Mapping[tuple[int, str], Value]
    ) -> LowRank:
        """`slopes` are those of each row's real terms, with respect to each variable."""
        grid, sparse, count = self._grid, self._sparse, self._rows.shape[0]
        spread, columns = {}, sparse.csc_matrix((self._width, count))
        for variable, inputs in self._inputs(time, fields).items():
            stack, chosen = self._stacks[variable]
            wells, inputs, values = agreed(grid.comm, stack.partials(time, inputs))
            own = chosen[inputs] >= 0
            entries = values[own], (wells[own], chosen[inputs[own]])
            spread[variable] = self._shapes @ sparse.csr_matrix(entries, (self._wells.count, count))
        for (i, variable), slope in slopes.items():
            factors, own = (
                np.broadcast_to(slope * grid.jacobian, grid.shape),
                spread[variable].tocoo(),
            )
            entries = own.data * factors.flat[own.row], (own.row + i * grid.size, own.col)
            columns += sparse.csc_matrix(entries, columns.shape)
        if not (bores := self._wells.bores):
            return LowRank(columns, self._rows)
        rows = self._of_bores @ bores.slopes(time, *self._for_bores(fields)) @ self._to_unknowns
        return LowRank(columns, self._rows + rows)
