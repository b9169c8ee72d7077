"""The size of variation that matters in each scalar. Every tolerance is a part of it.

By default it is the width of the interval that the scalar's data and its values so far have
covered. So it has the scalar's own unit, and no offset counts.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from parspec.arrays import Array
from parspec.grid.grid import Grid

#: A solve leaves errors of up to this part of a field's magnitude, offset included.
ROUNDING = 500 * float(np.finfo(float).eps)


class Scales:
    def __init__(self, grid: Grid, given: Sequence[float | None]) -> None:
        self._grid = grid
        self._given = np.array([scale or 0.0 for scale in given])
        self.low, self.high = np.full(len(given), np.inf), np.full(len(given), -np.inf)
        #: For a scalar that its sources are going to move later.
        self.least = np.zeros(len(given))
        #: The width of the interval that each covers over the orbit at hand.
        self.over_orbit = np.zeros(len(given))

    def include(self, low: Iterable[float], high: Iterable[float]) -> None:
        """NaN is left out."""
        for i, (least, most) in enumerate(zip(low, high, strict=True)):
            if least < self.low.item(i):
                self.low[i] = least
            if most > self.high.item(i):
                self.high[i] = most

    def __call__(self, tolerance: float, scalars: Array | None = None) -> Array:
        """The scales, with `scalars` counted in. The part `tolerance` of each is above rounding.

        Only a scalar that has never been anything but zero has the scale 0.
        """
        own = (self.low, self.high) if scalars is None else self._grid.extremes(scalars)
        return self.covering(tolerance, own[0].tolist(), own[1].tolist())

    def covering(self, tolerance: float, least: Iterable[float], most: Iterable[float]) -> Array:
        """The same, with these values counted in. NaN among them gives NaN."""
        found, floor = [], ROUNDING / tolerance
        for i, (own_low, own_high) in enumerate(zip(least, most, strict=True)):
            low, high = min(own_low, self.low.item(i)), max(own_high, self.high.item(i))
            scale = self._given.item(i) or max(high - low, self.least[i], self.over_orbit[i])
            found.append(max(floor * max(high, -low), scale))
        return np.array(found)

    def is_at_rest(self, tolerance: float) -> Array:
        """Whether each scalar has nothing but rounding errors to be measured against."""
        return self(tolerance) <= ROUNDING / tolerance * np.maximum(self.high, -self.low)

    def typical(self) -> list[float]:
        """For each scalar, a value that its formulas must hold for, and that is special to none."""
        inner = self.low + 0.618 * (self.high - self.low)
        return np.where(inner == 0, np.where(self._given > 0, self._given, 0.618), inner).tolist()

    def record(self) -> list[list[float]]:
        return [self.low.tolist(), self.high.tolist(), self.least.tolist()]

    def restore(self, record: list[list[float]]) -> None:
        self.low, self.high, self.least = map(np.array, record)


def relative(sizes: Array, scales: Array) -> Array:
    """sizes / scales, where 0 / 0 is 0."""
    pairs = zip(sizes.tolist(), scales.tolist(), strict=True)
    return np.array([size / scale if scale > 0 else size and math.inf for size, scale in pairs])
