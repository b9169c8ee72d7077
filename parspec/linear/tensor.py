"""The `tensor` preconditioner: the inverse of the nearest separable operator.

That has the mean coefficients and no advection. A factor on both sides gives it the diagonal of
the true operator.
"""

import math
from collections.abc import Sequence

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Face
from parspec.grid.grid import Grid
from parspec.linear.layers import Layers
from parspec.linear.operator import Operator, Row
from parspec.linear.separable import SeparableInverse, share_modes
from parspec.parallel.collective import agreed, total


class TensorPreconditioner:
    def __init__(self, grid: Grid, count: int) -> None:
        self._grid, self._inverse = grid, SeparableInverse(grid, count)

    def update(self, operator: Operator, layers: Layers) -> None:
        rows = [self._mean_row(operator, i, layers.product) for i in range(operator.count)]
        self._inverse.update(Operator(self._grid, rows), layers.profiles)
        self._scaling = [
            self._scale(i, true, mean, layers.product)
            for i, (true, mean) in enumerate(zip(operator.rows, rows, strict=True))
        ]

    def _mean_row(self, operator: Operator, i: int, layers: Value) -> Row:
        grid, row = self._grid, operator.rows[i]
        kept = [j for j in operator.columns(i) if j == i or share_modes(row, operator.rows[j])]
        diffusion: dict[int, Sequence[Value]] = {
            j: [grid.mean(value / layers) for value in along]
            for j, along in row.diffusion.items()
            if j in kept
        }
        transfer: dict[Face, Value] = {
            face: self._mean_transfer(row, face, float(diffusion[i][face.axis]))
            for face in (*row.transfer, *sorted(row.fixed.partial_faces))
        }
        reaction: dict[int, Value] = {j: grid.mean(r) for j, r in row.reaction.items() if j in kept}
        return Row(row.fixed, grid.mean(row.mass), diffusion, False, reaction, transfer)

    def _mean_transfer(self, row: Row, face: Face, diffusion: float) -> float:
        grid, axis = self._grid, self._grid.axes[face.axis]
        unit = diffusion / axis.length
        if face in row.fixed.partial_faces:  # stiff, but not as stiff as a fixed value
            return axis.size * unit
        transfer = row.transfer[face]
        if isinstance(transfer, float):
            return max(transfer, 0.0)
        mean = float(total(grid.comm, grid.face_sum(face, transfer))) / grid.area(face)
        if not (mean > 0 and unit > 0):
            return 0.0
        # Rounded, so that few sets of modes are ever computed.
        return unit * agreed(grid.comm, 2.0 ** round(math.log2(mean / unit)))

    def _scale(self, i: int, true: Row, mean: Row, layers: Value) -> Array | None:
        grid = self._grid
        own = (true.mass, true.reaction.get(i, 0.0), *true.diffusion[i])
        if all(isinstance(value, float) for value in own):
            return None

        def diagonal(row: Row, factor: Value) -> Array:
            terms = enumerate(zip(grid.axes, row.diffusion[i], strict=True))
            stiffness = sum(c * grid.spread(a, axis.stiffness_diagonal) for a, (axis, c) in terms)
            return row.mass + np.maximum(row.reaction.get(i, 0.0), 0) + factor * stiffness

        return np.sqrt(diagonal(mean, layers) / diagonal(true, 1.0))

    def apply(self, fields: Array, out: Array) -> None:
        if all(scaling is None for scaling in self._scaling):
            self._inverse.apply(fields, out)
            return
        for field, scaling, scaled in zip(fields, self._scaling, out, strict=True):
            np.multiply(field, 1.0 if scaling is None else scaling, out=scaled)
        self._inverse.apply(out, out)
        for scaling, result in zip(self._scaling, out, strict=True):
            if scaling is not None:
                result *= scaling
