"""A few random projections of a field, whose distances are about those between the fields."""

import numpy as np

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.parallel.collective import total

#: With so many, a distance errs by about a quarter.
_PROJECTIONS = 8
#: Far from the seeds that a case is likely to use.
_SEED = 7000


class Sketch:
    def __init__(self, grid: Grid) -> None:
        self._grid, root = grid, np.sqrt(3 * grid.weights / (grid.volume * _PROJECTIONS))
        self._rows = np.array([(grid.noise(_SEED + k) * root).ravel() for k in range(_PROJECTIONS)])

    def __call__(self, fields: Array) -> Array:
        """The projections take the place of the grid's axes."""
        flat = fields.reshape(*fields.shape[: -self._grid.dimension], -1)
        return total(self._grid.comm, flat @ self._rows.T)
