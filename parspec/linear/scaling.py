"""Makes a system dimensionless, so that a Krylov method weighs its fields alike in any units."""

import math
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.linear.operator import Operator

#: In the units chosen, no field moves another by more than this for each unit of its own.
MOST_GAIN = 100.0


class Units(NamedTuple):
    """PETSc's unknowns are field / columns, and its equations rows × the operator's."""

    columns: Array
    rows: Array


def sizes_of_blocks(operator: Operator) -> Array:
    """How strongly each field acts on each row: its terms' size for a smooth field of size 1."""
    grid, sizes = operator.grid, np.zeros((operator.count, operator.count))
    for i, row in enumerate(operator.rows):
        sizes[i, i] = grid.mean(row.mass)
        for j, reaction in row.reaction.items():
            sizes[i, j] += grid.mean(abs(reaction))
        for j, along in row.diffusion.items():
            waves = zip(along, grid.axes, strict=True)
            sizes[i, j] += sum(
                grid.mean(abs(c)) * (math.pi / axis.length) ** 2 for c, axis in waves
            )
    return sizes


def balanced(scales: Array, gains: Array) -> Array:
    """Positive units near `scales`, where a unit of field j moves field i by gains[i, j].

    A field that has never varied has the scale 0, and then takes its unit from its couplings.
    """
    units, gains = np.array(scales, float), gains * (1 - np.eye(len(scales)))
    while True:
        for _ in units:
            units = np.maximum(units, (gains * units).max(axis=1) / MOST_GAIN)
        if units.all():
            return units
        limits = np.full(gains.shape, np.inf)
        np.divide(units[:, None], gains, out=limits, where=(gains > 0) & (units[:, None] > 0))
        limits = np.where(units > 0, np.inf, limits.min(axis=0))
        if np.isfinite(limits.min()):
            units[np.argmin(limits)] = limits.min()
        else:
            units[np.argmin(units)] = 1.0  # it acts on nothing that has a unit, so any will do


def units_for(operator: Operator, columns: Array, diagonal: Array) -> Units:
    """The rows become the weak form, which is symmetric without advection, with entries near 1."""
    grid = operator.grid
    shape = (-1, *[1] * grid.dimension)
    nodes = math.prod(grid.global_shape)
    # Powers of 2 scale without rounding, so one field's solve does not depend on its unit at all.
    columns = np.ldexp(1.0, np.frexp(columns)[1])
    rows = nodes / grid.volume / (columns * np.where(diagonal > 0, diagonal, 1))
    return Units(columns.reshape(shape), rows.reshape(shape))
