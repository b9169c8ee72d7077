"""The wells' Gaussians on a grid, whose quadrature gives each the integral 1 exactly."""

from functools import reduce

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.schema import Well
from parspec.case.wells import profile
from parspec.formulas.expression import Formula, call
from parspec.grid.grid import Grid


def factors(grid: Grid, well: Well) -> list[Array]:
    """Along the whole of each axis."""
    found = []
    for a, axis in enumerate(grid.axes):
        values = np.zeros(axis.size) + profile(well, grid.domain, a)({AXES[a]: axis.nodes})
        if not values.max() > 1e-100:  # it lies between the nodes, which gets a warning
            distances = np.abs(axis.nodes - np.mean(well.extent[a]))
            values = 1.0 * np.isclose(distances, distances.min(), rtol=1e-9, atol=0)
        found.append(values / (axis.weights @ values))
    return found


def shape(grid: Grid, well: Well) -> Formula:
    """A formula that holds for this grid's nodes alone."""

    def at_nodes(*position: Array) -> Array:
        return reduce(np.multiply, (grid.spread(a, f) for a, f in enumerate(factors(grid, well))))

    return call(f"the well {well.name}", at_nodes, *map(Formula, AXES[: grid.dimension]))
