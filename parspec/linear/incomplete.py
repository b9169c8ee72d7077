"""GMRES with incomplete LU factors, for time steps in a flow that does not change.

On small elements in 3D the matrix is as sparse as that of finite differences. Where a step carries
a scalar across several nodes, its factors do better than `tensor` and `low-order`. All but the
mass is assembled once, and only for the nodes that are neither fixed nor a copy.
"""

from dataclasses import replace

import numpy as np

from parspec.arrays import Array
from parspec.linear.assembled import AssembledMatrix
from parspec.linear.krylov import Krylov
from parspec.linear.operator import Change, Operator
from parspec.linear.options import ILU
from parspec.linear.scaling import Units
from parspec.parallel.runtime import PETSc

#: With more nodes on a node's grid lines, the matrix takes more memory than `low-order` does.
_LONGEST_LINES = 18
#: Factors that need more iterations than this are no faster than the alternatives.
_POOR = 60


def suits(operator: Operator) -> bool:
    """Whether the matrix is sparse and whole, and the flow carries further than diffusion does."""
    grid, row = operator.grid, operator.rows[0]
    is_sparse = grid.dimension == 3 and sum(axis.block for axis in grid.axes) <= _LONGEST_LINES
    if not (is_sparse and operator.count == 1 and operator.advection) or row.off_diagonal:
        return False
    lows, highs = grid.extremes([operator.advection.velocity, row.mass, row.diffusion[0][0]])
    speed = max(-lows[0], highs[0])
    return bool(operator.advects(0) and lows[1] > 0 and speed**2 > lows[1] * highs[2])


class IncompleteSolver:
    """For one flow and one set of coefficients, with any mass."""

    def __init__(self, operator: Operator, prefix: str) -> None:
        self._first, grid = operator, operator.grid
        is_free = grid.gather_scatter.drop(operator.clear_fixed(np.ones((1, *grid.shape))))
        self._places, one = np.flatnonzero(is_free), np.ones((1, *[1] * grid.dimension))
        massless = Operator(grid, [replace(operator.rows[0], mass=0.0)], operator.advection)
        whole = AssembledMatrix(massless)
        whole.update(massless, Units(one, one))
        rows = (whole.matrix.getOwnershipRange()[0] + self._places).astype(PETSc.IntType)
        kept = PETSc.IS().createGeneral(rows, grid.comm)
        self._matrix = whole.matrix.createSubMatrix(kept, kept)
        for thing in (kept, whole.matrix):
            thing.destroy()
        self._stiffness, self._diagonal = self._matrix.getDiagonal(), self._matrix.createVecLeft()
        self._krylov = Krylov(f"{prefix}ilu_", self._matrix, None, ILU)
        self._krylov.limit(_POOR)
        self._last: Operator | None = None

    def serves(self, operator: Operator) -> bool:
        is_same_flow = operator.advection is self._first.advection
        return is_same_flow and operator.change_since(self._first) < Change.COEFFICIENTS

    def solve(self, operator: Operator, weak: Array, rtol: float, floor: float) -> Array:
        """Raises KrylovFailure if the factors are poor. Only the lower copies get their values."""
        grid = operator.grid
        if operator.change_since(self._last):
            masses = grid.gather_scatter.gather(operator.rows[0].mass * grid.weights)
            self._diagonal.array = self._stiffness.array_r + masses.take(self._places)
            self._matrix.setDiagonal(self._diagonal)
            self._last = operator
        found = np.zeros(weak.shape)
        found.ravel()[self._places] = self._krylov.solve(weak.take(self._places), rtol, floor)
        return found

    @property
    def iterations(self) -> int:
        return self._krylov.iterations

    def close(self) -> None:
        self._krylov.close()
        for thing in (self._stiffness, self._diagonal, self._matrix):
            thing.destroy()
