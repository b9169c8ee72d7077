"""The nodes of a slab that lie in holes.

They stay in every array, with the weight 0. So no integral or weak form sees them. Each also takes
the value of a node of the domain in its plane, so that no extreme or check sees them either. An
unknown field thus treats a hole's inner nodes as further copies of that node.
"""

from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.grid.fusion import flush
from parspec.grid.gather_scatter import GatherScatter


def stand_ins(is_kept: Array) -> Array:
    """For each node, the flat index of the last that is kept in its plane, or else of the first."""
    planes = is_kept.reshape(len(is_kept), -1)
    places = np.arange(planes.size).reshape(planes.shape)
    first = np.take_along_axis(places, planes.argmax(axis=1)[:, None], 1)
    return np.maximum.accumulate(np.where(planes, places, first), axis=1).ravel()


class _Copy(NamedTuple):
    """Flat indices."""

    targets: Array
    sources: Array

    def __call__(self, fields: Array, size: int) -> Array:
        for field in flattened(fields, size):
            field[self.targets] = field[self.sources]
        return fields


def flattened(fields: Array, size: int) -> Array:
    """A view of a field, or of a stack of them, as [field, node]."""
    assert fields.flags.c_contiguous
    flush()
    return fields.reshape(-1, size)


class HoleNodes:
    def __init__(self, is_kept: Array, copies: GatherScatter) -> None:
        """`is_kept` is false in the holes' elements. `copies` knows nothing of them."""
        self.is_kept, self._size = is_kept, is_kept.size
        #: The same as 1 and 0.
        self.mask = 1.0 * is_kept
        self.nodes, sources = np.flatnonzero(~is_kept), stand_ins(is_kept)
        share = copies.average(1.0 * is_kept).ravel()
        is_inner = copies.summed(1.0 * is_kept).ravel() == 0
        is_wall = (copies.summed(1.0 * ~is_kept).ravel() > 0) & ~is_inner
        #: The nodes that have no copy in the domain; and all copies of those on the holes' walls.
        self.inner, self.rim = np.flatnonzero(is_inner), np.flatnonzero(is_wall)
        self._factors = is_kept.ravel()[self.rim] / share[self.rim]
        self._all, self._inner = (_Copy(own, sources[own]) for own in (self.nodes, self.inner))

    def weigh(self, fields: Array) -> None:
        """So that the mean over all copies of a node is that over those in the domain."""
        for field in flattened(fields, self._size):
            field[self.rim] *= self._factors

    def fill_inner(self, fields: Array) -> Array:
        """For continuous fields."""
        return self._inner(fields, self._size)

    def fill(self, fields: Array) -> Array:
        """For coefficients, whose formulas need not hold in a hole."""
        return self._all(fields, self._size)

    def clear(self, fields: Array) -> Array:
        for field in flattened(fields, self._size):
            field[self.nodes] = 0
        return fields


class CopiesWithHoles(GatherScatter):
    def __init__(self, plain: GatherScatter, holes: HoleNodes) -> None:
        vars(self).update(vars(plain))
        self._holes = holes

    def average(self, fields: Array) -> Array:
        self._holes.weigh(fields)
        return self._holes.fill_inner(super().average(fields))

    def summed(self, fields: Array) -> Array:
        return self._holes.fill_inner(super().summed(fields))

    def scatter(self, fields: Array) -> Array:
        return self._holes.fill_inner(super().scatter(fields))

    def least(self, fields: Array) -> Array:
        return self._holes.fill_inner(super().least(fields))

    def drop(self, fields: Array) -> Array:
        flattened(super().drop(fields), self._holes.is_kept.size)[:, self._holes.inner] = 0
        return fields
