"""Layered media: the part of a coefficient that is a product of one profile for each axis.

For such a coefficient the pressure operator separates, however sharp its layers are.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.pointwise import is_zero
from parspec.linear.operator import Operator
from parspec.parallel.collective import agreed

#: In a coefficient that varies along several axes, a profile that varies less than this is not
#: worth modes of its own.
_LEAST_CONTRAST = 10.0
#: Those modes are dense, and cost the cube of the number of nodes to find.
_MOST_NODES = 1024


class Layers(NamedTuple):
    profiles: dict[int, Array]  # by axis
    product: Value  # on this rank's nodes


NO_LAYERS = Layers({}, 1.0)


def find_layers(operator: Operator) -> Layers:
    """Only an operator like the pressure's, which is diffusion alone, gains from them."""
    grid, row = operator.grid, operator.rows[0]
    coefficient = row.diffusion[0][0]
    alone = operator.count == 1 and not (operator.advection or row.transfer or row.reaction)
    if not alone or isinstance(coefficient, float) or not is_zero(row.mass):
        return NO_LAYERS
    varying, (low, high) = grid.axes_of([coefficient]), grid.extremes([coefficient])
    least, profiles = _LEAST_CONTRAST if len(varying) > 1 else 1.0, {}
    if high > least * low:
        logarithm = np.log(coefficient)
        for axis in (a for a in varying if grid.axes[a].size <= _MOST_NODES):
            mean = grid.whole_profile(axis, logarithm)
            if np.ptp(mean) > np.log(least):
                profiles[axis] = np.exp(mean - mean.mean())
        profiles = agreed(grid.comm, profiles)
    return Layers(
        profiles, reduce(np.multiply, (grid.spread(*item) for item in profiles.items()), 1.0)
    )
