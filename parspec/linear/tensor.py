"""The `tensor` preconditioner: the inverse of the nearest separable operator.

A factor on both sides gives it the diagonal of the true operator.
"""

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid
from parspec.linear.blocks import coupled_groups
from parspec.linear.nearest import NearestSeparable
from parspec.linear.operator import Operator, Row, are_same
from parspec.linear.separable import share_modes


class TensorPreconditioner:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._kept: dict[tuple[int, ...], NearestSeparable] = {}

    def set_operator(self, operator: Operator) -> None:
        rows, self._operator = operator.rows, operator
        pairs = [
            (i, j)
            for i, row in enumerate(rows)
            for j in operator.columns(i)
            if i == j or (share_modes(row, rows[j]) and not self._grid.holes)
        ]
        #: By the fields that stay coupled.
        self.parts: dict[tuple[int, ...], NearestSeparable] = {}
        for group in map(tuple, coupled_groups(len(rows), [*pairs, *((j, i) for i, j in pairs)])):
            if group not in self._kept:
                self._kept[group] = NearestSeparable(self._grid, len(group))
            self.parts[group] = self._kept[group]
            self.parts[group].fit_means(operator.block(group))
        self._scaling: dict[int, Array] | None = None

    def _find_scaling(self) -> dict[int, Array]:
        scaling = {}
        for group, part in self.parts.items():
            for k, i in enumerate(group):
                true, fitted = self._operator.rows[i], part.operator.rows[k]
                if not are_same(_own(true, i), _own(fitted, k)):
                    ratio = self._diagonal(fitted, k, part.layers) / self._diagonal(true, i, 1.0)
                    scaling[i] = np.sqrt(ratio)
        return scaling

    def _diagonal(self, row: Row, i: int, factor: Value) -> Array:
        grid, (mass, reaction, *diffusion) = self._grid, _own(row, i)
        terms = enumerate(zip(grid.axes, diffusion, strict=True))
        stiffness = sum(c * grid.spread(a, axis.stiffness_diagonal) for a, (axis, c) in terms)
        return grid.gather_scatter.average(mass + np.maximum(reaction, 0) + factor * stiffness)

    def apply(self, fields: Array, out: Array) -> None:
        if self._scaling is None:
            self._scaling = self._find_scaling()
        if self._scaling:
            for i, field in enumerate(fields):
                np.multiply(field, self._scaling.get(i, 1.0), out=out[i])
            fields = out
        for group, part in self.parts.items():
            if group[-1] - group[0] == len(group) - 1:
                own = slice(group[0], group[-1] + 1)
                part.solver.apply(fields[own], out[own])
            else:
                part.solver.apply(scattered := fields[list(group)], scattered)
                out[list(group)] = scattered
        for i, scaling in self._scaling.items():
            out[i] *= scaling


def _own(row: Row, i: int) -> list[Value]:
    return [row.mass, row.reaction.get(i, 0.0), *row.diffusion[i]]
