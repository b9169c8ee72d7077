"""The steady equations in a frame that moves along the periodic axes:

    ∂t f = −Σ_a speed_a ∂f/∂ξ_a + growth (f − base)

The last term serves only to reach a wave from the mode that it grows out of.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid
from parspec.system.differential import Coefficients, accumulate
from parspec.system.problem import Linearised, Problem


class Frame(NamedTuple):
    #: By axis, in the coordinates of the box.
    speeds: Mapping[int, float]
    growth: float = 0.0
    base: Array | None = None


def sliding(grid: Grid, a: int, field: Array) -> Array:
    """The derivative along a periodic axis. The highest mode cannot slide, and the grid's
    derivative and its adjoint agree on that alone.
    """
    return (grid.derivative(a, field) - grid.adjoint(a, field)) / 2


class InFrame(Problem):
    def __init__(self, at_rest: Problem, frame: Frame) -> None:
        vars(self).update(vars(at_rest))
        self.frame = frame

    def storing(self, fields: Array) -> dict[int, Value]:
        (speeds, growth, base), unknowns = self.frame, self.unknowns
        cartesian, rates = unknowns.cartesian(fields), dict[int, Value]()
        away = None if base is None else unknowns.cartesian(fields - base)
        for k in self.system.stored.values():
            rates[k] = -sum(c * sliding(self.grid, a, cartesian[k]) for a, c in speeds.items())
            rates[k] += 0.0 if away is None else growth * away[k]
        return {
            j: sum((slope * rates[k] for (k, _), slope in own.items()), 0.0)
            for (j, _), own in self.capacities(fields[unknowns.scalars], fields).items()
        }

    def storing_slopes(self, linear: Linearised) -> Coefficients:
        """With the capacity c, a change δf of a field gives  −speed ∂(c δf)/∂ξ."""
        grid, found = self.grid, Coefficients()
        for row, entries in linear.capacities.items():
            for (k, _), capacity in entries.items():
                accumulate(found, row, (k, 0), self.frame.growth * capacity)
                for a, speed in self.frame.speeds.items():
                    for c, part in enumerate(grid.tangent(a)):
                        accumulate(found, row, (k, 1 + c), -speed * part * capacity)
                    if (axis := grid.axes[a]).nyquist is not None:
                        wave = np.pi * axis.size / axis.length
                        accumulate(found, row, (k, 1 + grid.dimension + a), speed * wave * capacity)
                    if not isinstance(capacity, float):
                        slope = sliding(grid, a, capacity + np.zeros(grid.shape))
                        accumulate(found, row, (k, 0), -speed * slope)
        return found
