"""The `low-order` preconditioner: upwind finite differences on the same nodes.

Between neighbours i and j at distance h, with λ the mean of their coefficients, row i has

    (λ / (h w_i) + max(speed from j towards i, 0) / h) (f_i − f_j)

This operator is spectrally equivalent to the high-order one, and it knows the flow. It is
factorised where that is cheap, and otherwise given to algebraic multigrid. Reactions are kept.
Cross diffusion and the off-diagonal terms of a tensor are left out.
"""

import math
from itertools import product
from typing import Any

import numpy as np

from parspec.arrays import INDICES, Array, Value
from parspec.grid.lines import InPlace
from parspec.grid.pointwise import is_zero
from parspec.linear.krylov import blaming_options
from parspec.linear.operator import Operator
from parspec.linear.scaling import Units
from parspec.linear.sparse import SparseMatrix, numbering
from parspec.parallel.options import petsc_options
from parspec.parallel.runtime import PETSc

#: By dimension: the most unknowns that each rank can factorise in a few seconds.
_MOST_FACTORISED = {2: 600_000, 3: 12_000}


def _default_options(operator: Operator) -> dict[str, Any]:
    """Every PETSc has these. hypre takes fewer iterations, but no less time."""
    grid = operator.grid
    is_small = operator.count * math.prod(grid.global_shape) <= _MOST_FACTORISED[grid.dimension]
    if is_small and not operator.advection and all(is_zero(row.mass) for row in operator.rows):
        # Without storage, every node feels all others. So each rank factorises the whole.
        return {"pc_type": "redundant", "redundant_pc_type": "lu"}
    if grid.dimension == 2 and (operator.advection or is_small or any(couplings(operator))):
        # Each rank factorises its slab, and a few planes of its neighbours'.
        return {"pc_type": "asm", "pc_asm_overlap": 4, "sub_pc_type": "lu"}
    if any(couplings(operator)):  # multigrid would gather different fields into one coarse unknown
        return {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 2}
    # Smoothed aggregation, and Chebyshev smoothers, fail on advection.
    return {
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0 if operator.advection else 1,
        "pc_gamg_threshold": 0.05,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_pc_type": "bjacobi",
    }


def couplings(operator: Operator) -> list[list[int]]:
    """For each row, the other fields that react with it."""
    return [sorted(row.reaction.keys() - {i}) for i, row in enumerate(operator.rows)]


class LowOrderInverse:
    """For operators that have the same couplings as the first."""

    def __init__(self, operator: Operator, prefix: str) -> None:
        grid, count = operator.grid, operator.count
        self._grid, self._prefix, self.couplings = grid, f"{prefix}low_", couplings(operator)
        self._neighbours = list(product(range(grid.dimension), (-1, 1)))
        own = [grid.variables[name] for name in INDICES[: grid.dimension]]
        nodes = [own]
        for axis, direction in self._neighbours:
            size, moved = grid.axes[axis].size, own[axis] + direction
            moved = moved % size if grid.axes[axis].periodic else moved.clip(0, size - 1)
            nodes.append([*own[:axis], moved, *own[axis + 1 :]])
        columns = [
            [numbering(grid, count, i, indices) for indices in nodes]
            + [numbering(grid, count, j, own) for j in others]
            for i, others in enumerate(self.couplings)
        ]
        self._sparse = SparseMatrix(grid, columns)
        self._right, self._left = self._sparse.matrix.createVecs()
        self._inverse: Any = None

    def update(self, operator: Operator, units: Units) -> None:
        grid, self._units = self._grid, units
        for row, entries in enumerate(self._sparse.entries):
            entries.fill(0)
            diagonal, first = entries[0], 1 + len(self._neighbours)
            operator.add_local(row, row, np.ones(grid.shape), diagonal)
            for slot, (axis, direction) in enumerate(self._neighbours, 1):
                entries[slot] = -self._link(operator, row, axis, direction)
                diagonal -= entries[slot]
            if operator.is_singular:
                self._tie_down(diagonal)
            entries *= units.columns[row]
            for out, j in zip(entries[first:], self.couplings[row], strict=True):
                operator.add_local(row, j, np.full(grid.shape, units.columns[j]), out)
            entries *= units.rows[row] * grid.weights
        self._sparse.fill(operator)
        options = _default_options(operator)
        # PETSc's test for a zero pivot is absolute, and a capacity may span any range.
        factorised = [key.removesuffix("type") for key, kind in options.items() if kind == "lu"]
        options |= {f"{key}factor_zeropivot": 0 for key in factorised}
        defaults = {self._prefix + name: value for name, value in options.items()}
        with blaming_options(self._prefix), petsc_options(defaults):
            # Multigrid remembers its earlier set-ups, which a resumed run would not share.
            if self._inverse is None or self._inverse.pc.getType() == "gamg":
                if self._inverse is not None:
                    self._inverse.destroy()
                self._inverse = PETSc.KSP().create(grid.comm)
                self._inverse.setType("preonly")
                self._inverse.setOptionsPrefix(self._prefix)
                self._inverse.setOperators(self._sparse.matrix)
                self._inverse.setFromOptions()
            self._inverse.setUp()
            self._inverse.setUpOnBlocks()

    def _tie_down(self, diagonal: Array) -> None:
        """So that a matrix with the constants in its null space factorises. For loads that sum to
        zero, the solution changes only by a constant. The stiffest node ties best.
        """
        grid, weak = self._grid, diagonal * self._grid.weights
        if np.argmax(grid.comm.allgather(weak.max())) == grid.comm.rank:
            diagonal.flat[np.argmax(weak)] *= 2

    def _link(self, operator: Operator, row: int, a: int, direction: int) -> Array:
        grid, axis = self._grid, self._grid.axes[a]
        distance = grid.spread(a, axis.gaps if direction > 0 else np.roll(axis.gaps, 1))
        coefficient: Value = operator.rows[row].diffusion[row][a]
        if not isinstance(coefficient, float):

            def shift(lines: Array) -> None:
                lines[...] = np.roll(lines, -direction, axis=1)

            here = np.ascontiguousarray(np.broadcast_to(coefficient, grid.shape))
            coefficient = (here + grid.apply(a, InPlace(shift, flops=0), here)) / 2
        link = coefficient / grid.spread(a, axis.weights)
        if operator.advection and operator.advects(row):
            link = link + np.maximum(-direction * operator.advection.velocity[a], 0)
        return link / distance

    def apply(self, fields: Array, out: Array) -> None:
        copies = self._grid.gather_scatter
        self._right.array = copies.gather(fields * self._grid.weights * self._units.rows).ravel()
        self._inverse.solve(self._right, self._left)
        np.multiply(self._left.array_r.reshape(out.shape), self._units.columns, out=out)
        copies.scatter(out)

    def close(self) -> None:
        for thing in (self._inverse, self._right, self._left, self._sparse.matrix):
            if thing is not None:
                thing.destroy()
