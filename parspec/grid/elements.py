"""Between the values at this rank's nodes, and one value for each element of the whole grid."""

import numpy as np

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.parallel.collective import largest


class ElementValues:
    """Such values are indexed as a field is, with x last."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        owners = [np.arange(axis.size) // axis.block for axis in grid.axes]
        self._owners = [grid.spread(a, own).ravel() for a, own in enumerate(owners)][::-1]
        self._elements, starts = np.unique(self._owners[0], return_index=True)
        self._starts = starts[1:]

    def sizes(self, field: Array) -> Array:
        """The largest magnitude in each."""
        grid = self._grid
        found = np.zeros(grid.domain.elements[::-1])
        blocks = [n for axis in grid.axes[-2::-1] for n in (axis.elements, axis.block)]
        for element, planes in zip(self._elements, np.split(field, self._starts), strict=True):
            sizes = np.maximum(planes.max(axis=0), -planes.min(axis=0))
            found[element] = sizes.reshape(blocks).max(axis=tuple(range(1, len(blocks), 2)))
        return largest(grid.comm, found)

    def spread(self, values: Array) -> Array:
        """To the nodes. It broadcasts along an axis that has one element."""
        for a, owners in reversed(list(enumerate(self._owners))):
            values = values.take(owners, a) if values.shape[a] > 1 else values
        return values
