"""The arithmetic of a clip that keeps the amount, by the compiled kernel or by its twin in NumPy.

What is cut from a field f is given back in proportion to its mixing,

    m = (f − low) (high − f) / (high − low)

That is largest within a front, leaves unmixed fluid as it is, and is no more than the room that a
node has towards either end. So f + θ m stays within the ends for any θ from −1 to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from parspec import kernels
from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.parallel.collective import total


class Limits(NamedTuple):
    #: The bounds, which may be infinite.
    least: float
    most: float
    #: The finite ends of the mixing, within them.
    low: float
    high: float

    def mixing(self, field: Array) -> Array:
        return np.maximum((field - self.low) * (self.high - field) / (self.high - self.low), 0)


class ElementSums:
    """Between the pieces of this rank's lines along x, one in each element, and all elements."""

    def __init__(self, grid: Grid) -> None:
        self._grid, block = grid, grid.axes[0].block
        #: A field as [piece, node].
        self.pieces = grid.size // block, block
        owners = [np.arange(axis.size) // axis.block for axis in grid.axes]
        owners[0] = owners[0][::block]
        places = [grid.spread(a, own) for a, own in enumerate(owners)]
        self._element = np.ravel_multi_index(places, grid.domain.elements).ravel()
        self._count = math.prod(grid.domain.elements)

    def gather(self, pieces: Array) -> Array:
        """For each of a stack of values on the pieces, their sum in each element."""
        return total(
            self._grid.comm, [np.bincount(self._element, own, self._count) for own in pieces]
        )

    def spread(self, values: Array) -> Array:
        return values.take(self._element)


def cut(
    before: Array, field: Array, mass: Array, pieces: tuple[int, int], limits: Limits
) -> tuple[Array, float, float]:
    """Cut `field` to the bounds. Returns, for each piece, Σ mass (before − field) and Σ mass m.

    Also how far it was from `before` at most, and the most that was cut, on this rank.
    """
    sums = np.empty((2, pieces[0]))
    if kernels.compiled:
        return sums, *kernels.compiled.cut(before, field, mass, sums, pieces, limits)
    clipped = np.clip(field, limits.least, limits.most)
    changes = float(np.abs(before - field).max()), float(np.abs(field - clipped).max())
    field[...] = clipped
    for out, part in zip(sums, (before - field, limits.mixing(field)), strict=True):
        (mass * part).reshape(pieces).sum(axis=1, out=out)
    return sums, *changes


def refill(
    field: Array, shares: Array, out: Array, pieces: tuple[int, int], limits: Limits
) -> None:
    """out = field + θ m, with a θ for each piece."""
    if kernels.compiled:
        kernels.compiled.refill(field, shares, out, pieces, limits)
    else:
        added = shares[:, None] * limits.mixing(field).reshape(pieces)
        np.clip(field + added.reshape(field.shape), limits.least, limits.most, out=out)
