"""GMRES for the fixed point of an iteration  x ← G x + b.

A guess errs by the δ of  (I − G) δ = what one iteration changes.  Since G has no data, its products
have rounding errors in proportion to δ alone.
"""

from collections.abc import Callable

import numpy as np

from parspec.arrays import Array
from parspec.linear.krylov import Krylov, shell_matrix
from parspec.parallel.progress import PROGRESS
from parspec.parallel.runtime import Comm

#: A lagged convective term can take hundreds of iterations, and a restart would lose them.
_MOST_ITERATIONS = 1000
_OPTIONS = {
    "pc_type": "none",
    "ksp_gmres_restart": _MOST_ITERATIONS,
    "ksp_max_it": _MOST_ITERATIONS,
}


class FixedPoint:
    """Its PETSc objects are made when first needed, under the options prefix."""

    def __init__(self, comm: Comm, prefix: str, weights: Array) -> None:
        """GMRES measures x times the `weights`."""
        self._comm, self._prefix, self._weights = comm, prefix, weights
        self._krylov: Krylov | None = None

    def error(
        self, change: Array, product: Callable[[Array, float], Array], rtol: float, floor: float
    ) -> tuple[Array, int]:
        """δ, and the iterations. `product` gives G x, to within a relative error."""
        if not self._krylov:
            self._matrix = shell_matrix(self._comm, self._multiply, change.shape)
            self._krylov = Krylov(self._prefix, self._matrix, None, _OPTIONS)
        self._product = product
        found = self._krylov.solve(change * self._weights, rtol, floor)
        return found / self._weights, self._krylov.iterations

    def _multiply(self, vector: Array, out: Array) -> None:
        assert self._krylov
        PROGRESS.beat(f"sweep {self._krylov.iterations} for the viscous flow")
        image = self._product(vector / self._weights, self._krylov.product_rtol())
        np.subtract(vector, image * self._weights, out=out)

    def close(self) -> None:
        if self._krylov:
            self._krylov.close()
            self._matrix.destroy()
