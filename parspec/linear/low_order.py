"""The `low-order` preconditioner: upwind finite differences on the same nodes.

Between neighbours i and j at distance h, with λ the mean of their coefficients, row i has

    (λ / (h w_i) + max(speed from j towards i, 0) / h) (f_i − f_j)

This operator is spectrally equivalent to the high-order one, and it knows the flow. It is
factorised in 2D, and given to algebraic multigrid in 3D. Cross diffusion is left out.
"""

from itertools import product
from typing import Any

import numpy as np

from parspec.case.expression import INDICES, Array, Value
from parspec.grid.grid import Grid
from parspec.grid.lines import InPlace
from parspec.linear.krylov import blaming_options
from parspec.linear.operator import Operator
from parspec.linear.sparse import SparseMatrix, numbering
from parspec.parallel.collective import largest
from parspec.parallel.options import petsc_options
from parspec.parallel.runtime import PETSc


def _default_options(grid: Grid) -> dict[str, Any]:
    """Every PETSc has these. hypre takes fewer iterations, but no less time."""
    if grid.dimension == 2:
        # Each rank factorises its slab, and a few planes of its neighbours'.
        return {"pc_type": "asm", "pc_asm_overlap": 4, "sub_pc_type": "lu"}
    # Smoothed aggregation with Chebyshev smoothers, the default, fails on advection.
    return {
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_threshold": 0.05,
        "pc_gamg_reuse_interpolation": "false",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_pc_type": "bjacobi",
    }


class LowOrderInverse:
    def __init__(self, grid: Grid, count: int, prefix: str) -> None:
        self._grid, self._prefix = grid, f"{prefix}low_"
        self._neighbours = list(product(range(grid.dimension), (-1, 1)))
        own = [grid.variables[name] for name in INDICES[: grid.dimension]]
        nodes = [own]
        for axis, direction in self._neighbours:
            size, moved = grid.axes[axis].size, own[axis] + direction
            moved = moved % size if grid.axes[axis].periodic else moved.clip(0, size - 1)
            nodes.append([*own[:axis], moved, *own[axis + 1 :]])
        columns = [[numbering(grid, count, i, indices) for indices in nodes] for i in range(count)]
        self._sparse = SparseMatrix(grid, count, np.concatenate(columns, axis=1).T)
        self._right, self._left = self._sparse.matrix.createVecs()
        self._inverse: Any = None

    def update(self, operator: Operator) -> None:
        grid = self._grid
        entries = self._sparse.entries.reshape(-1, operator.count, *grid.shape)
        for row, diagonal in enumerate(entries[0]):
            diagonal.fill(0)
            operator.add_local(row, np.ones(grid.shape), diagonal)
            for slot, (axis, direction) in enumerate(self._neighbours, 1):
                link = self._link(operator, row, axis, direction)
                entries[slot, row] = -link
                diagonal += link
            diagonal *= 1 + 1e-10  # a matrix with constants in its null space must factorise too
        # PETSc's test for a zero pivot is absolute, so bring the entries near 1 in any units.
        self._scale = grid.weights / largest(grid.comm, (entries[0] * grid.weights).max())
        entries *= self._scale
        self._sparse.fill(operator)
        defaults = {self._prefix + name: value for name, value in _default_options(grid).items()}
        with blaming_options(self._prefix), petsc_options(defaults):
            if self._inverse is None:
                self._inverse = PETSc.KSP().create(grid.comm)
                self._inverse.setType("preonly")
                self._inverse.setOptionsPrefix(self._prefix)
                self._inverse.setOperators(self._sparse.matrix)
                self._inverse.setFromOptions()
            self._inverse.setUp()
            self._inverse.setUpOnBlocks()

    def _link(self, operator: Operator, row: int, a: int, direction: int) -> Array:
        grid, axis = self._grid, self._grid.axes[a]
        gaps = axis.gaps if axis.periodic else np.append(axis.gaps, np.inf)
        distance = grid.spread(a, gaps if direction > 0 else np.roll(gaps, 1))
        coefficient: Value = operator.diffusion[row, row][a]
        if not isinstance(coefficient, float):

            def shift(lines: Array) -> None:
                lines[...] = np.roll(lines, -direction, axis=1)

            here = np.ascontiguousarray(np.broadcast_to(coefficient, grid.shape))
            coefficient = (here + grid.apply(a, InPlace(shift, flops=0), here)) / 2
        link = coefficient / grid.spread(a, axis.weights)
        if operator.advection:
            link = link + np.maximum(-direction * operator.advection.velocity[a], 0)
        return link / distance

    def apply(self, fields: Array, out: Array) -> None:
        self._right.array = (fields * self._scale).ravel()
        self._inverse.solve(self._right, self._left)
        out[...] = self._left.array_r.reshape(out.shape)

    def close(self) -> None:
        for thing in (self._inverse, self._right, self._left, self._sparse.matrix):
            if thing is not None:
                thing.destroy()
