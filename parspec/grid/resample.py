"""Spectral interpolation of a field from one grid to another."""

import math

import numpy as np

from parspec.arrays import Array
from parspec.case.domain import Domain
from parspec.grid.axes import make_axes
from parspec.grid.grid import Grid
from parspec.grid.layout import shares
from parspec.grid.transposes import Transposer

#: A few rounding errors, as a part of an element.
_SIDE = 1e-13


def resample(slab: Array, source: Domain, grid: Grid) -> Array:
    """Take this rank's even share of the planes of `source` to its slab of `grid`.

    If the boxes differ, the field is stretched to fit. It may jump at the new edges.
    """
    matrices = []
    for old, new in zip(make_axes(source), grid.axes, strict=True):
        # A node on an edge of both grids takes the value from its own side.
        fractions = (new.inside(_SIDE) - new.bounds[0]) / new.length
        matrices.append(
            old.interpolation(old.bounds[0] * (1 - fractions) + old.bounds[1] * fractions)
        )
    for axis in range(grid.split):
        slab = np.moveaxis(np.tensordot(matrices[axis], slab, (1, -1 - axis)), 0, -1 - axis)
    ranks, columns = grid.comm.size, math.prod(grid.shape[1:])
    transposer = Transposer(grid.comm, range(ranks), shares(source.nodes[-1], ranks), columns)
    pencil = transposer.to_pencil(slab)
    transposer.close()
    field = np.empty(grid.shape)
    result = grid.transposer.pencil_for(field)
    np.matmul(matrices[-1], pencil, out=result)
    grid.transposer.to_slab(result, field)
    return field
