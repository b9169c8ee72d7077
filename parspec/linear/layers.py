"""Layered media: the part of a coefficient that is a product of one profile for each axis.

For such a coefficient the pressure operator separates, however sharp its layers are.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.pointwise import is_zero
from parspec.linear.operator import Operator
from parspec.parallel.collective import agreed, largest, total

#: A profile that varies less than this is not worth modes of its own.
_LEAST_CONTRAST = 10.0


class Layers(NamedTuple):
    profiles: dict[int, Array]  # by axis
    product: Value  # on this rank's nodes


def find_layers(operator: Operator) -> Layers:
    """Only an operator like the pressure's, which is diffusion alone, gains from them."""
    grid, row = operator.grid, operator.rows[0]
    coefficient = row.diffusion[0][0]
    alone = operator.count == 1 and not (operator.advection or row.transfer or row.reaction)
    if not alone or isinstance(coefficient, float) or not is_zero(row.mass):
        return Layers({}, 1.0)
    high, low = largest(grid.comm, [coefficient.max(), -coefficient.min()]) * [1, -1]
    profiles = {}
    if high > _LEAST_CONTRAST * low:
        logarithm = np.log(np.broadcast_to(coefficient, grid.shape))
        for axis in range(grid.dimension):
            mean = total(grid.comm, grid.profile(axis, logarithm))
            if np.ptp(mean) > np.log(_LEAST_CONTRAST):
                profiles[axis] = np.exp(mean - mean.mean())
        profiles = agreed(grid.comm, profiles)
    return Layers(
        profiles, reduce(np.multiply, (grid.spread(*item) for item in profiles.items()), 1.0)
    )
