"""For each element, how far its highest modes show that it needs to be refined, and where."""

from collections.abc import Iterable

import numpy as np

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.grid.pointwise import combine
from parspec.parallel.collective import total

#: The rows of an axis's table: the mean squares of the two highest modes and of the two below them,
#: and the first times the place within the element, from −1 to 1, at which the high modes lie.
HIGHEST, NEXT, LEANING = range(3)


def roughness(grid: Grid, fields: Iterable[tuple[Array, float]]) -> list[Array]:
    """For each axis a table, indexed [row, element], summed over some fields with their sizes.

    Each counts relative to its own variation, or to its size if that is larger.
    """
    tables = [np.zeros((3, axis.elements)) for axis in grid.axes]
    with grid.scratch(2) as (varying, amplitudes):
        for field, size in fields:
            combine(varying, [(field,), (-grid.mean(field),)])
            if not (square := float(grid.norms(varying[None])[0]) ** 2 + size**2):
                continue
            for a, axis in enumerate(grid.axes):
                grid.without_holes(grid.apply(a, axis.spectrum, varying, amplitudes))
                energies = axis.powers * total(grid.comm, grid.profile(a, amplitudes**2))
                ranks = axis.block - 1 - axis.orders.reshape(axis.elements, -1)
                # Of a low degree, the slope is no high mode.
                energies = energies.reshape(ranks.shape) * (
                    axis.block - 1 - ranks > 1 - axis.periodic
                )
                pair = 2 * (1 + axis.periodic)
                tables[a][HIGHEST] += (highest := (energies * (ranks < pair)).sum(axis=1) / square)
                tables[a][NEXT] += (energies * (ranks // pair == 1)).sum(axis=1) / square
                if not axis.periodic and axis.block > 3:
                    tables[a][LEANING] += highest * _leaning(grid, a, varying, amplitudes)
    return tables


def _leaning(grid: Grid, a: int, field: Array, work: Array) -> Array:
    """The centre of the square of the field's high modes."""
    axis = grid.axes[a]
    high = grid.without_holes(grid.apply(a, axis.high_modes, field, work))
    squares = total(grid.comm, grid.profile(a, high**2)).reshape(axis.elements, -1)
    offsets = axis.nodes.reshape(squares.shape) - axis.edges[:-1, None]
    places = 2 * offsets / np.diff(axis.edges)[:, None] - 1
    return np.asarray((squares * places).sum(axis=1) / (squares.sum(axis=1) + np.finfo(float).tiny))
