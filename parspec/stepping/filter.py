"""Takes a part of the high modes out of a scalar, in the elements that need it."""

import numpy as np

from parspec.arrays import Array
from parspec.grid.elements import ElementValues
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine

#: In each step, it takes this times an element's Courant number of the highest mode. With less,
#: fronts overshoot and cost more steps. With more, they spread.
_STRENGTH = 0.3
#: It has that strength where the high modes reach this part of the scalar's range, and less where
#: they are smaller.
_ROUGH = 0.1


class Filter:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._elements = grid, ElementValues(grid)
        self._axes = [a for a, axis in enumerate(grid.axes) if axis.block > 3]

    def apply(
        self, field: Array, courant: list[Term], width: float, least: float, out: Array
    ) -> None:
        """The magnitudes of the terms of `courant` add up to that number. `width` is the range.

        It takes the part `least` everywhere.
        """
        grid, elements = self._grid, self._elements
        with grid.scratch(grid.dimension) as work:
            crossed = sum(elements.sizes(combine(out, [term])) for term in courant)
            pairs = zip(self._axes, work, strict=False)
            high = combine(
                out, [(grid.apply(a, grid.axes[a].high_modes, field, w),) for a, w in pairs]
            )
        roughness = np.minimum(elements.sizes(high) / (_ROUGH * width), 1)
        strength = np.minimum(_STRENGTH * crossed, most := 1 / grid.dimension) * roughness
        strength = np.maximum(strength, min(least, most))
        combine(out, [(-1.0, elements.spread(strength), high), (field,)])
